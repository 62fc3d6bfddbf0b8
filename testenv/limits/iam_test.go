package limits_test

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/local"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authoriser"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/limittest"
)

func (m *mesh) login(username, password string) (string, error) {
	return fetch(m.request(http.MethodPost, m.url+"/api/v1/auth/login", "", strings.NewReader(fmt.Sprintf(`{"username":%q,"password":%q}`, username, password))))
}

// fill runs a statement on the IAM service's database, with the numbers from 1 to
// count in the table n. It stands for more requests than a test has time for.
func (m *mesh) fill(t *testing.T, count int, statements string) {
	db := must(database.Open(t.Context(), filepath.Join(m.file.StateDir, "iam", "iam.db")))
	must(db.Write.ExecContext(t.Context(), strings.Replace(statements, "INSERT",
		fmt.Sprintf("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d) INSERT", count), 1)))
	check(t, db.Close())
}

func TestUsersAndKeys(t *testing.T) {
	t.Parallel()
	m := start(t, layout{})
	create := func(members string) error { return succeeded(m.manage("create-user", `"user":{`+members+`}`)) }
	password := func(_ *testing.T, n int) error {
		name := unique()
		if err := create(`"username":"` + name + `","password":"` + letters(n) + `"`); err != nil {
			return err
		}
		return holds("jwt")(m.login(name, letters(n)))
	}
	limittest.Run(t, m.allocated,
		limit{What: "A username", Try: func(_ *testing.T, n int) error { return create(`"username":"` + letters(n) + `"`) }},
		limit{What: "A user's name or email", Try: func(t *testing.T, n int) error {
			return agreed(t, create(`"username":"`+unique()+`","name":"`+letters(n)+`"`), create(`"username":"`+unique()+`","email":"`+padded("…@example.org", n)+`"`))
		}},
		limit{What: "The shortest password", Uses: 64, Wastes: 8, Try: password},
		limit{What: "The longest password", Uses: 64, Wastes: 8, Try: password},
		limit{What: "A user's API keys", Wastes: 200, Try: func(_ *testing.T, n int) (refusal error) {
			name, _ := m.newUser("")
			for range n - 1 {
				refusal = succeeded(m.manage("create-api-key", `"key":{"name":"`+unique()+`","user_id":"`+name+`"}`))
			}
			return refusal
		}},
		limit{What: "Users in a page", Try: func(_ *testing.T, n int) error {
			return holds("admin")(m.manage("list-users", fmt.Sprintf(`"limit":%d`, n)))
		}},
		limit{What: "Workspaces", Heavy: true, Default: "iam/local/limits.go maxWorkspaces", Try: func(t *testing.T, n int) error {
			m.fill(t, n-len([]string{"default", "last"}), `DELETE FROM iam_workspaces WHERE id <> 'default'; INSERT INTO iam_workspaces SELECT 'w' || i, '', TRUE, 0 FROM n`)
			if _, err := m.manage("create-workspace", `"workspace_record":{"id":"last"}`); err != nil {
				return err
			}
			return holds(`"last"`)(m.manage("list-workspaces", `"other":0`))
		}},
	)
}

func TestWhatATokenHolds(t *testing.T) {
	const key = "the-admin-key-of-this-test"
	regime := must(local.Open(t.Context(), local.Config{Database: filepath.Join(t.TempDir(), "iam.db"), BootstrapToken: key}))
	defer func() { check(t, regime.Close()) }()
	admin := must(regime.Authenticate(t.Context(), key))
	must(regime.Manage(t.Context(), admin, "create-user", []byte(`{"user":{"username":"clerk","roles":["reader"]}}`)))
	clerkKey := field(string(must(regime.Manage(t.Context(), admin, "create-api-key", []byte(`{"key":{"name":"only","user_id":"clerk"}}`)))), "api_key_plaintext")
	names := func(t *testing.T, who iam.Identity, agents int) error {
		flows := make([]iam.Resource, agents)
		for i := range flows {
			flows[i] = iam.Resource{Workspace: iam.DefaultWorkspace, Flow: fmt.Sprintf("%014d", i)}
		}
		if scopes := must(regime.Attest(t.Context(), who, flows)).Scopes; len(scopes) != agents {
			return fmt.Errorf("the token has %d scopes, from %s", len(scopes), scopes[0])
		}
		return nil
	}
	const scopeBytes = len(`"agent:00000000000000:delegate",`)
	limittest.Run(t, limittest.Allocated,
		limit{What: "Agents that an unlimited admin's token names", Try: func(t *testing.T, n int) error { return names(t, admin, n) }},
		limit{What: "Scopes in another local user's token", Refusal: "512 scopes", Try: func(t *testing.T, n int) error {
			return names(t, must(regime.Authenticate(t.Context(), clerkKey)), (n+scopeBytes-1)/scopeBytes)
		}},
		limit{What: "A user's claims under `default_rbac` or `cedar`", Slack: 256, Refusal: errCut.Error(), Try: func(t *testing.T, n int) error {
			fitted := must(authoriser.Fit(identity.Claims{Subject: "ada", Scopes: []string{"*"}, Groups: []string{letters(n)}}, []iam.Resource{{Flow: "echo"}}))
			if !slices.Equal(fitted.Scopes, []string{"*"}) {
				t.Errorf("the scopes became %q", fitted.Scopes)
			} else if len(fitted.Groups) == 0 {
				return errCut
			}
			return nil
		}},
	)
}
