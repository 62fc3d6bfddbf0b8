package authoriser

import (
	"fmt"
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
	fitted.Roles, fitted.Groups, fitted.Scopes = nil, nil, nil
	for _, flow := range flows {
		want := identity.DelegateScope(flow.Flow)
		if scope, ok := Covering(claims.Scopes, want); ok && !identity.Covers(fitted.Scopes, want) {
			fitted.Scopes = append(fitted.Scopes, scope)
		}
	}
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
	needed := fitted.Scopes
	for _, scope := range claims.Scopes {
		if !(strings.HasPrefix(scope, "agent:") && OpensAnAgent(scope)) && !slices.Contains(needed, scope) && fits(size(scope)+1) {
			fitted.Scopes = append(fitted.Scopes, scope)
		}
	}
	if fits(size(claims.Groups)) {
		fitted.Groups = claims.Groups
	}
	return fitted, nil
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
