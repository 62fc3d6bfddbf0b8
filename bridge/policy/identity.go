package policy

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
)

const (
	// MeshIssuer is the issuer of nodes that a mesh file names.
	MeshIssuer = "mesh"

	nodeSubject = "node/"
)

// Identity is who a token is for. Whoever fills it in has verified it.
type Identity struct {
	Subject string
	// Issuer is an OIDC issuer, a mesh user's identity provider or [MeshIssuer].
	// It is matched against a binding's issuer and a revocation's IdP.
	Issuer string
	// Email must be left empty if the issuer marks it unverified.
	Email         string
	Groups, Roles []string
	// AuthTime is when the user's credential was issued. Any revocation of the
	// user covers the zero time.
	AuthTime time.Time
	// DependsOn lists each task id, token id, component and key that the identity
	// rests on. Revoking any of them ends the token.
	DependsOn []Dependency
}

// Dependency names something that the mesh can revoke.
type Dependency struct {
	Kind registry.RevocationKind
	Name string
}

// NodeIdentity returns the identity of a mesh file's node, which enrolled at the
// given time by signing with the key that has this thumbprint.
func NodeIdentity(id string, groups []string, keyThumbprint string, enrolled time.Time) Identity {
	return Identity{
		Subject: nodeSubject + id, Issuer: MeshIssuer, Groups: groups, AuthTime: enrolled,
		DependsOn: []Dependency{{registry.RevokedComponent, id}, {registry.RevokedKey, keyThumbprint}},
	}
}

// IdentityFromClaims reads the JSON claims of an OIDC token. It checks no
// signature, audience or expiry.
func IdentityFromClaims(claims []byte) (Identity, error) {
	var c struct {
		Subject  string  `json:"sub"`
		Issuer   string  `json:"iss"`
		ID       string  `json:"jti"`
		Email    string  `json:"email"`
		IssuedAt float64 `json:"iat"`
		AuthTime float64 `json:"auth_time"`
		// Providers differ in the JSON types of these.
		EmailVerified any `json:"email_verified"`
		Groups        any `json:"groups"`
		Roles         any `json:"roles"`
	}
	if err := strictjson.Unmarshal(claims, &c); err != nil {
		return Identity{}, fmt.Errorf("the claims cannot be read: %w", err)
	}
	groups, errGroups := claimList("groups", c.Groups)
	roles, errRoles := claimList("roles", c.Roles)
	id := Identity{Subject: c.Subject, Issuer: c.Issuer, Groups: groups, Roles: roles}
	if c.EmailVerified == nil || strings.EqualFold(fmt.Sprint(c.EmailVerified), "true") {
		id.Email = c.Email
	}
	// A refreshed token keeps its auth_time, so it stays revoked.
	for _, seconds := range []float64{c.IssuedAt, c.AuthTime} {
		if at := time.UnixMilli(int64(seconds * 1000)); seconds > 0 && seconds < math.MaxUint32 && (id.AuthTime.IsZero() || at.Before(id.AuthTime)) {
			id.AuthTime = at
		}
	}
	if c.ID != "" {
		id.DependsOn = []Dependency{{registry.RevokedToken, c.ID}}
	}
	return id, errors.Join(errGroups, errRoles, id.validate())
}

func claimList(name string, claim any) ([]string, error) {
	items, isList := claim.([]any)
	if !isList && claim != nil {
		items = []any{claim}
	}
	var list []string
	for _, item := range items {
		text, ok := item.(string)
		if !ok {
			return nil, fmt.Errorf("the claim %s must be a string or a list of strings", name)
		}
		if text != "" {
			list = append(list, text)
		}
	}
	return list, nil
}

func (id Identity) validate() error {
	switch {
	case id.Subject == "":
		return errors.New("the identity has no sub")
	case strings.HasPrefix(id.Subject, nodeSubject) && id.Issuer != MeshIssuer:
		return fmt.Errorf("the sub %.80q is refused: %s is kept for the nodes of a mesh file", id.Subject, nodeSubject)
	case len(id.Groups)+len(id.Roles) > maxFacts:
		return fmt.Errorf("the identity has %d groups and roles, and a token holds %d facts: have the issuer send fewer", len(id.Groups)+len(id.Roles), maxFacts)
	}
	for _, claim := range slices.Concat([]string{id.Subject, id.Issuer, id.Email}, id.Groups, id.Roles) {
		if len(claim) > maxClaimBytes {
			return fmt.Errorf("the claim that starts %.40q has %d bytes, and the limit is %d", claim, len(claim), maxClaimBytes)
		}
	}
	return nil
}
