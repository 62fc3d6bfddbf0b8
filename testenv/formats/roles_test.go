package formats_test

import (
	"os"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authz"
	"github.com/trustmesh/trustmesh/internal/fixtures"
)

// authoriser opens the role files as a gateway of the mesh file's fixture does.
func authoriser(t *testing.T, roles fixtures.Fixture, gateway string) (iam.Regime, error) {
	must(0, os.WriteFile(roles.Path("trustmesh.yaml"), []byte(fixtures.Newest(t, "mesh-file").Read("trustmesh.yaml")), 0o600))
	regime, stop, err := must(must(loadMesh(t, roles)).Find(gateway)).Authoriser.Open(authz.Gateway{ID: gateway, Logger: zap.NewNop()})
	if err == nil {
		t.Cleanup(stop)
	}
	return regime, err
}

func TestRoleFiles(t *testing.T) {
	fixtures.Each(t, "roles", func(t *testing.T, f fixtures.Fixture) {
		regime := must(authoriser(t, f, "web"))
		for granted, user := range map[string]iam.User{
			"clerk: agent:bill_*:delegate tasks:read": {Claims: identity.Claims{Subject: "a", Email: "payables@example.org"}},
			"auditor reader: audit:read tasks:read":   {Claims: identity.Claims{Subject: "u-17", IdP: "local"}},
			"auditor: audit:read":                     {Claims: identity.Claims{Subject: "p@1", IdP: "https://partner.invalid"}},
			"guest: agents:read":                      {Claims: identity.Claims{Subject: "u-17", IdP: "https://partner.invalid"}},
			"auditor clerk: agent:bill_*:delegate audit:read tasks:read": {
				Claims: identity.Claims{Subject: "p@1", IdP: "https://partner.invalid"}, Provider: []byte(`{"teams":["finance"]}`),
			},
		} {
			claims := must(regime.Attest(t.Context(), iam.Identity{User: &user}, nil))
			want(t, "roles and scopes", strings.Join(claims.Roles, " ")+": "+strings.Join(claims.Scopes, " "), granted)
		}
	})
	// These files have no version, so what a later release adds is a key.
	for _, name := range []string{"roles.yaml", "users.yaml"} {
		f := fixtures.Newest(t, "roles")
		f.Edit(name, `^`, "new_key: 1\n")
		if err := f.Untouched(func() error { _, err := authoriser(t, f, "web"); return err }); err == nil || !strings.Contains(err.Error(), name+`:1: unknown key "new_key"`) {
			t.Errorf("%s with a new key gave %v", name, err)
		}
	}
}

// The Cedar language is not ours, but the entities that a policy sees are.
func TestCedarPolicies(t *testing.T) {
	fixtures.Each(t, "roles", func(t *testing.T, f fixtures.Fixture) {
		regime := must(authoriser(t, f, "edge"))
		checks := []iam.Check{
			{Capability: iam.CapAgent, Resource: iam.Resource{Workspace: "default", Flow: "bill_run"}},
			{Capability: iam.CapUsersWrite, Parameters: map[string]string{"workspace": "default"}},
			{Capability: iam.CapUsersWrite, Parameters: map[string]string{"workspace": "vault"}},
			{Capability: iam.CapAuditRead},
		}
		allowed := func(user identity.Claims) (allows []bool) {
			for _, decision := range must(regime.AuthoriseMany(t.Context(), iam.Identity{User: &iam.User{Claims: user}}, checks)) {
				allows = append(allows, decision.Allow)
			}
			return allows
		}
		want(t, "by group", allowed(clerk), []bool{true, false, false, false})
		want(t, "by role", allowed(identity.Claims{Subject: "a", IdP: "local", Roles: []string{"admin"}}), []bool{false, true, false, true})
		want(t, "by id", allowed(identity.Claims{Subject: "u-17", IdP: "local"}), []bool{false, false, false, true})
	})
}
