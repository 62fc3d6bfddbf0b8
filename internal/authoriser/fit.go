package authoriser

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// A token may have 32 KiB, which is 24 KiB before base64. The rest is left for
// its header, its other claims and its signature.
const maxClaimsBytes = 21 << 10

// Fit returns claims that a token can hold. If all do not fit it keeps, in this
// order, the scopes that open the flows, the roles, the scopes that are not for
// agents, and the groups. Groups go together, since a part would pass for the whole.
func Fit(claims identity.Claims, flows []iam.Resource) (identity.Claims, error) {
	if size(claims) <= maxClaimsBytes {
		return claims, nil
	}
	fitted := claims
	needed := opening(claims.Scopes, flows)
	fitted.Roles, fitted.Groups, fitted.Scopes = nil, nil, slices.Sorted(maps.Keys(needed))
	room := maxClaimsBytes - size(fitted)
	if room < 0 {
		return identity.Claims{}, fmt.Errorf("the user's name, id and scopes for %d agents take more than the %d bytes that a token has for them: narrow `calls`", len(flows), maxClaimsBytes)
	}
	fits := func(bytes int) bool {
		if bytes > room {
			return false
		}
		room -= bytes
		return true
	}
	for _, role := range claims.Roles {
		if fits(size(role) + 1) {
			fitted.Roles = append(fitted.Roles, role)
		}
	}
	for _, scope := range claims.Scopes {
		forAgents := strings.HasPrefix(scope, "agent:") && OpensAnAgent(scope)
		if !forAgents && !needed[scope] && fits(size(scope)+1) {
			fitted.Scopes = append(fitted.Scopes, scope)
		}
	}
	if fits(size(claims.Groups)) {
		fitted.Groups = claims.Groups
	}
	return fitted, nil
}

// opening returns, for each flow that one opens, a held scope that does.
func opening(held []string, flows []iam.Resource) map[string]bool {
	// Plain scopes are looked up, since there may be one for each of thousands of flows.
	plain, needed := map[string]bool{}, map[string]bool{}
	var others []string
	for _, scope := range held {
		if strings.Contains(scope, "*") || !strings.HasSuffix(scope, ":delegate") {
			others = append(others, scope)
		} else {
			plain[scope] = true
		}
	}
	for _, flow := range flows {
		want := identity.DelegateScope(flow.Flow)
		if scope, ok := Covering(others, want); ok {
			needed[scope] = true
		} else if plain[want] {
			needed[want] = true
		}
	}
	return needed
}

// size counts what cannot be written as too large.
func size[T any](v T) int {
	text, err := strictjson.Marshal(v)
	if err != nil {
		return maxClaimsBytes + 1
	}
	return len(text)
}

// Covering returns the first of the held patterns that covers want.
func Covering(held []string, want string) (string, bool) {
	for i := range held {
		if identity.Covers(held[i:i+1], want) {
			return held[i], true
		}
	}
	return "", false
}

// OpensAnAgent reports whether a pattern covers the delegate scope of some agent.
func OpensAnAgent(pattern string) bool {
	_, rest, _ := strings.Cut(pattern, ":")
	agent, _, _ := strings.Cut(rest, ":")
	return identity.Covers([]string{pattern}, identity.DelegateScope(agent))
}
