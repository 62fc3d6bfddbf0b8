package formats_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/local"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/fixtures"
	"github.com/trustmesh/trustmesh/registry"
)

// users is a local regime, and the revocations that it has sent.
type users struct {
	*local.Regime
	revoked chan registry.Revocation
}

func (u users) Revoke(_ context.Context, r registry.Revocation) error {
	u.revoked <- r
	return nil
}

func TestIAMDatabase(t *testing.T) {
	store[users]{
		format: "iam", versionTable: "iam_version", check: checkUsers,
		open: func(t *testing.T, location string) (u users, err error) {
			u.revoked = make(chan registry.Revocation, 100)
			u.Regime, err = local.Open(t.Context(), local.Config{Database: location, Namespace: namespace.String(), FirstCaller: true, Revoker: u, Now: later})
			return u, err
		},
	}.test(t)
}

type (
	userRecord struct {
		ID, Workspace, Username, Name, Email string
		Roles                                []string
		Enabled                              bool
		Limited                              bool `json:"own_workspace_only"`
		MustChangePassword                   bool `json:"must_change_password"`
		Created                              time.Time
	}
	workspaceRecord struct {
		ID, Name string
		Enabled  bool
		Created  time.Time
	}
	keyRecord struct {
		Name, Prefix     string
		Created, Expires time.Time
	}
	subRecord struct{ Sub, IdP string } //nolint:revive // Identity provider is spelled IdP.
	iamAnswer struct {
		User       userRecord
		Users      []userRecord
		Workspaces []workspaceRecord
		Keys       []keyRecord `json:"api_keys"`
		SigningKey string      `json:"signing_key_public"`
		JWT        string
		Subs       []subRecord
	}
)

func checkUsers(t *testing.T, u users, f fixtures.Fixture, engine string) {
	issued := decoded[map[string]string]([]byte(f.Read(engine + "-credentials.json")))
	admin := must(u.Authenticate(t.Context(), issued["bootstrap"]))
	do := func(operation, body string) iamAnswer {
		return decoded[iamAnswer](must(u.Manage(t.Context(), admin, operation, []byte(body))))
	}
	want(t, "the workspaces", do("list-workspaces", `{}`).Workspaces, []workspaceRecord{
		{"closed", "Closed", false, written}, {"default", "Default", true, written}, {"finance", "Finance", true, written},
	})
	want(t, "the users", do("list-users", `{}`).Users, []userRecord{
		{"admin", "default", "admin", "Administrator", "", []string{"admin"}, true, false, false, written},
		{"clerk~2", "finance", "clerk", "Zoë Clerk", "payables@example.org", []string{"reader", "writer"}, true, false, false, written},
		{"Lead", "finance", "Lead", "Lead", "", []string{"admin"}, true, true, true, written},
		{"leaver", "default", "leaver", "leaver", "", []string{}, false, false, false, written},
	})
	want(t, "the API keys", do("list-api-keys", `{"user_id":"clerk"}`).Keys, []keyRecord{
		{"reports", issued["api_key"][:7], written, time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)},
	})
	want(t, "the signing key", do("get-signing-key-public", `{}`).SigningKey, issued["signing_key_public"])

	issued["new"] = do("login", `{"username":"clerk","password":"correct horse"}`).JWT
	for _, name := range []string{"api_key", "kept", "retired_key", "new"} {
		if who, err := u.Authenticate(t.Context(), issued[name]); err != nil || who.PrincipalID != "clerk~2" {
			t.Errorf("the credential %s is now of %q: %v", name, who.PrincipalID, err)
		}
	}
	for _, name := range []string{"earlier_epoch", "logged_out"} {
		if _, err := u.Authenticate(t.Context(), issued[name]); !errors.Is(err, iam.ErrAuthFailure) || !strings.Contains(err.Error(), "revoked or logged out") {
			t.Errorf("the ended credential %s gives %v", name, err)
		}
	}
	if _, err := u.Manage(t.Context(), iam.Identity{}, "bootstrap", nil); !errors.Is(err, iam.ErrAuthFailure) {
		t.Errorf("a second bootstrap gives %v", err)
	}
	want(t, "the revocation that was owed", brokertest.Next(t, u.revoked), registry.Revocation{Kind: registry.RevokedUser, Name: "leaver", IdP: "local"})
	want(t, "who has acted as the clerk", do("revoke-user", `{"sub":"clerk~2"}`).Subs, []subRecord{{clerk.Subject, clerk.IdP}})
	do("delete-user", `{"user_id":"clerk"}`)
	want(t, "the id of a namesake", do("create-user", `{"user":{"username":"clerk"}}`).User.ID, "clerk~3")
}
