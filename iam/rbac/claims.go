package rbac

import (
	"encoding/json"
	"strings"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const groupsClaim = "groups"

// claimValues returns the texts in one of the identity provider's claims.
func claimValues(user iam.User, key string) (values []string) {
	claim := lookUp(user.Provider, key)
	if claim == nil && key == groupsClaim {
		return user.Claims.Groups
	}
	var text string
	if strictjson.Unmarshal(claim, &text) == nil {
		// OAuth writes these two with spaces between; a group's name may hold spaces.
		if key == "scp" || key == "scope" {
			return strings.Fields(text)
		}
		return []string{text}
	}
	var items []json.RawMessage
	if strictjson.Unmarshal(claim, &items) != nil {
		return nil
	}
	for _, item := range items {
		if !strictjson.IsNull(item) && strictjson.Unmarshal(item, &text) == nil {
			values = append(values, text)
		}
	}
	return values
}

// lookUp takes a dot as part of a key where there is such a key, longest first,
// and otherwise as a step down.
func lookUp(object json.RawMessage, path string) json.RawMessage {
	var members map[string]json.RawMessage
	if strictjson.Unmarshal(object, &members) != nil {
		return nil
	}
	if value, ok := members[path]; ok && !strictjson.IsNull(value) {
		return value
	}
	for dot := strings.LastIndex(path, "."); dot >= 0; dot = strings.LastIndex(path[:dot], ".") {
		if value := lookUp(members[path[:dot]], path[dot+1:]); value != nil {
			return value
		}
	}
	return nil
}
