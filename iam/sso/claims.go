package sso

import (
	"cmp"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// claims are a provider's. Values stay raw, so a numeric id loses no digit.
type claims map[string]json.RawMessage

var (
	idClaims    = []string{"sub", "client_id", "username", "oid", "preferred_username", "upn", "unique_name", "email", "name", "azp", "user_id"}
	unusableIDs = []string{"", "unknown", "null", "none"}
)

// peek reads a JWT's claims without checking anything.
func peek(token string) (claims, error) {
	if strings.Count(token, ".") != 2 {
		return nil, errors.New("it is not a signed JWT")
	}
	payload, err := jws.Decode(strings.Split(token, ".")[1])
	if err != nil {
		return nil, err
	}
	var c claims
	return c, strictjson.Unmarshal(payload, &c)
}

// find prefers a claim of that very name, since names such as
// https://acme.test/roles hold dots too.
func (c claims) find(name string) json.RawMessage {
	if value, ok := c[name]; ok {
		return value
	}
	for i := range len(name) {
		var inner claims
		if name[i] == '.' && strictjson.Unmarshal(c[name[:i]], &inner) == nil {
			return inner.find(name[i+1:])
		}
	}
	return nil
}

// text is a string's value, the digits of a whole number, and otherwise "".
func text(raw json.RawMessage) (value string) {
	if strictjson.Unmarshal(raw, &value) != nil && strings.Trim(string(raw), "0123456789") == "" {
		return string(raw)
	}
	return value
}

// list takes a lone string as one item, spaces and all.
func list(raw json.RawMessage) (values []string) {
	var items []json.RawMessage
	if strictjson.Unmarshal(raw, &items) != nil {
		items = []json.RawMessage{raw}
	}
	for _, item := range items {
		if value := text(item); value != "" {
			values = append(values, value)
		}
	}
	return values
}

// date is the zero time for a claim that is absent or no number.
func (c claims) date(name string) time.Time {
	var seconds *float64
	if strictjson.Unmarshal(c[name], &seconds) != nil || seconds == nil {
		return time.Time{}
	}
	const limit = 1e11 // An absurd date must not wrap around.
	return time.UnixMilli(int64(max(0, min(limit, *seconds)) * 1000))
}

// emailUnverified takes anything but true as a no, and silence as a yes.
func (c claims) emailUnverified() bool {
	mark := c["email_verified"]
	return !strictjson.IsNull(mark) && string(mark) != "true" && !strings.EqualFold(text(mark), "true")
}

func (c claims) userID() string {
	for _, name := range idClaims {
		id := text(c[name])
		switch {
		case slices.Contains(unusableIDs, strings.ToLower(strings.TrimSpace(id))):
		case name != "sub" && c.emailUnverified() && strings.EqualFold(id, text(c["email"])):
			// As an id, the address would earn the roles of its true owner.
		case name == "email":
			return strings.Map(lowerASCII, id)
		default:
			return id
		}
	}
	return ""
}

// lowerASCII leaves other letters alone: the Kelvin sign's lower case is k, which
// would make one user of two.
func lowerASCII(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r + 'a' - 'A'
	}
	return r
}

// user says who a provider's claims are about.
func (s *SignOn) user(c claims, authTime time.Time) (*iam.User, error) {
	id := c.userID()
	if id == "" {
		return nil, refused("the provider names no user: none of the claims %s is usable", strings.Join(idClaims, ", "))
	}
	var names ClaimNames
	if s.cfg.OIDC != nil {
		names = s.cfg.OIDC.Claims
	}
	groups, fullName := cmp.Or(names.Groups, "groups"), strings.TrimSpace(text(c["given_name"])+" "+text(c["family_name"]))
	user := identity.Claims{
		Subject: id, IdP: s.IdP(), Name: cmp.Or(text(c["name"]), fullName, text(c["preferred_username"]), id),
		Groups: list(c.find(groups)), AuthTime: authTime,
	}
	if names.Roles != "" {
		user.Roles = list(c.find(names.Roles))
	}
	if !c.emailUnverified() {
		user.Email = text(c["email"])
	}
	if user.Groups == nil && (c.find("_claim_names."+groups) != nil || c["hasgroups"] != nil) {
		s.log.Warn("group overage: the provider left the user's groups out of the token, and they are not fetched from elsewhere; "+
			"have it send only the groups assigned to this application, or use roles", zap.String("sub", id))
	}
	normal, err := c.normalised()
	return &iam.User{Claims: user, Provider: normal}, err
}

// normalised gives authorisers one form for the claims that providers write in several.
func (c claims) normalised() (json.RawMessage, error) {
	out := make(map[string]any, len(c))
	for name, value := range c {
		out[name] = value
	}
	for name, value := range map[string]any{
		"groups": list(c["groups"]), "email_verified": !c.emailUnverified(),
		"scp": strings.Fields(strings.Join(list(c["scp"]), " ")), "scope": strings.Fields(strings.Join(list(c["scope"]), " ")),
	} {
		if !strictjson.IsNull(c[name]) {
			out[name] = value
		}
	}
	if c.emailUnverified() {
		delete(out, "email") // A role could be mapped from it.
	}
	return strictjson.Marshal(out)
}

// over returns c with the claims of other that it lacks. An address and the mark
// on it are taken from the same side.
func (c claims) over(other claims) claims {
	merged := claims{}
	maps.Copy(merged, other)
	if c["email"] != nil && text(c["email"]) != text(other["email"]) {
		delete(merged, "email_verified")
	}
	maps.Copy(merged, c)
	if c["email"] == nil && other["email_verified"] != nil {
		merged["email_verified"] = other["email_verified"]
	}
	return merged
}
