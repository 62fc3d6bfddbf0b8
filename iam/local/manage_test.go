package local_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/local"
	"github.com/trustmesh/trustmesh/internal/pgtest"
)

func TestUsersAndWorkspaces(t *testing.T) {
	each(t, func(w *world) {
		w.do("create-workspace", `{"workspace_record":{"id":"east","name":"Öst"}}`)
		w.want(w.do("update-workspace", `{"workspace_record":{"id":"east","enabled":true}}`).get("workspace.name"), "Öst")
		w.want(w.do("list-workspaces", "").get("workspaces.id"), "default east")

		w.do("create-user", `{"workspace":"east","user":{"username":"Clerk","name":"'); -- 日本","email":"Clerk@Example.org","roles":["writer","reader","writer"]}}`)
		w.do("update-user", `{"user_id":"cLERK","user":{"must_change_password":true}}`)
		w.want(w.do("get-user", `{"user_id":"Clerk"}`).get("user"), "map[created:2030-01-02T03:04:05.678Z email:clerk@example.org enabled:true id:Clerk "+
			"must_change_password:true name:'); -- 日本 own_workspace_only:false roles:[reader writer] username:Clerk workspace:east]")
		updated := w.do("update-user", `{"user_id":"clerk","user":{"roles":[],"email":""}}`)
		w.want(updated.get("user.roles")+updated.get("user.email"), "[]")

		w.want(w.do("create-user", `{"user":{"username":"off","enabled":false}}`).get("user.enabled"), "false")
		w.want(w.do("list-users", `{"workspace":"east"}`).get("users.id"), "Clerk")
		page := w.do("list-users", `{"limit":2}`)
		w.want(page.get("users.id"), "admin Clerk")
		page = w.do("list-users", `{"limit":2,"after":%q}`, page.get("next"))
		w.want(page.get("users.id")+" "+page.get("next"), "off <nil>")
		w.want(w.do("whoami", "").get("user.name"), "Administrator")
		w.wantRevoked()
	})
}

func TestBadRequestsChangeNothing(t *testing.T) {
	each(t, func(w *world) {
		w.user("default", "clerk", `"email":"clerk@example.org"`)
		w.do("create-workspace", `{"workspace_record":{"id":"shut","enabled":false}}`)
		changes := w.query("SELECT changes FROM iam_state")
		for _, c := range [][3]string{
			{"create-user", `[]`, "invalid-argument: the request"},
			{"create-user", `{}`, `invalid-argument: the request needs the object "user"`},
			{"create-user", `{"user":{"username":"a~2"}}`, "invalid-argument: user.username"},
			{"create-user", `{"user":{"username":"аdmin"}}`, "invalid-argument: user.username"},
			{"create-user", `{"user":{"username":"ADMIN"}}`, "duplicate: the username"},
			{"create-user", `{"user":{"username":"a","email":"CLERK@example.org"}}`, "duplicate: another user has the email"},
			{"create-user", `{"user":{"username":"a","email":"a@b, c@d"}}`, "invalid-argument: user.email"},
			{"create-user", `{"user":{"username":"a","name":"a\u0000"}}`, "invalid-argument: user.name"},
			{"create-user", `{"user":{"username":"a","roles":["reader,admin"]}}`, "invalid-argument: there is no role"},
			{"create-user", `{"user":{"username":"a","enable":false}}`, `invalid-argument: user has no field "enable"`},
			{"create-user", `{"user":{"username":"a","enabled":"no"}}`, "invalid-argument: user:"},
			{"create-user", `{"user":{"username":"a","password":"short"}}`, "weak-password"},
			{"create-user", `{"user":{"username":"a","workspace":"shut"}}`, "invalid-argument: give the workspace beside"},
			{"create-user", `{"workspace":"x\u0000","user":{"username":"a"}}`, "not-found: there is no workspace"},
			{"create-user", `{"workspace":"shut","user":{"username":"a"}}`, "operation-not-permitted: the workspace shut is disabled"},
			{"create-user", `{"pad":"` + strings.Repeat("x", 1<<16) + `"}`, "invalid-argument: the request is larger"},
			{"get-user", `{}`, "invalid-argument: the request needs user_id"},
			{"get-user", `{"user_id":"clerk\u0000"}`, "not-found"},
			{"delete-user", `{"user_id":"clerk","workspace":"shut"}`, "not-found: the workspace"},
			{"list-users", `{"limit":-1}`, "invalid-argument: limit"},
			{"list-users", `{"workspace":"typo"}`, "not-found"},
			{"update-user", `{"user_id":"clerk","user":{"password":"long enough"}}`, "invalid-argument: update-user sets no password"},
			{"update-user", `{"user_id":"clerk","user":{"username":"other"}}`, "invalid-argument: a user's username"},
			{"create-workspace", `{"workspace_record":{"id":"default"}}`, "duplicate"},
			{"create-workspace", `{"workspace_record":{"id":"a b"}}`, "invalid-argument: workspace_record.id"},
			{"update-workspace", `{"workspace_record":{"id":"shut","name":"a\nb"}}`, "invalid-argument: workspace_record.name"},
			{"update-workspace", `{"workspace":"default","workspace_record":{"id":"shut"}}`, "invalid-argument: workspace and"},
			{"disable-workspace", `{"workspace_record":{"id":"typo"}}`, "not-found"},
			{"create-api-key", `{"key":{}}`, "invalid-argument: the request needs key.name"},
			{"create-api-key", `{"key":{"name":"k","expires":"next week"}}`, "invalid-argument: key.expires"},
			{"create-api-key", `{"key":{"name":"k","expires":"1970-01-01T00:00:00Z"}}`, "invalid-argument: key.expires"},
			{"create-api-key", `{"key":{"name":"k","expires":"0001-01-01T00:00:00Z"}}`, "invalid-argument: key.expires"},
			{"create-api-key", `{"key":{"name":"k","expires":86400}}`, "invalid-argument: key:"},
			{"create-api-key", `{"key":{"name":"k","expiry":"2031-01-01T00:00:00Z"}}`, "invalid-argument: key has no field"},
			{"create-api-key", `{"key":{"name":"k"},"expires":"2031-01-01T00:00:00Z"}`, "invalid-argument: give expires inside"},
			{"create-api-key", `{"user_id":"clerk","key":{"name":"k","user_id":"admin"}}`, "invalid-argument: user_id and"},
			{"revoke-api-key", `{"key_id":"\u0000"}`, "not-found"},
			{"logout", `{}`, "invalid-argument: an API key is no login"},
			{"explain", `{"user":{"sub":"clerk"}}`, "invalid-argument: explain needs"},
		} {
			w.refused(c[2], w.admin, c[0], "%s", c[1])
		}
		w.refused("access denied: the identity is not", nobody, "list-users", "")
		w.want(w.query("SELECT changes FROM iam_state"), changes)
	})
}

func TestAPIKeys(t *testing.T) {
	each(t, func(w *world) {
		clerk := w.signIn(w.user("default", "clerk", `"roles":["reader"]`))
		w.pass(time.Second)
		made := w.as(clerk, "create-api-key", `{"self":true,"key":{"name":"short","expires":"2030-01-02T06:00:00+02:00"}}`)
		key := made.get("api_key_plaintext")
		listed := w.as(clerk, "list-api-keys", `{"self":true}`)
		w.want(listed.get("api_keys.name")+" "+made.get("api_key.prefix"), "test short "+key[:7])
		if stored := w.query("SELECT id || hash || prefix FROM iam_api_keys WHERE name = 'short'"); strings.Contains(fmt.Sprint(stored, listed), key[7:]) {
			w.t.Error("the key is stored or listed")
		}
		who := w.signIn(key)
		w.want(fmt.Sprint(who.TokenID, who.Expires), made.get("api_key.id")+"2030-01-02 04:00:00 +0000 UTC")
		w.pass(time.Hour)
		w.dead(key, "expired")

		w.refused("access denied: keys:self", clerk, "create-api-key", `{"self":true,"key":{"user_id":"admin","name":"k"}}`)
		w.refused("access denied: keys:self", clerk, "list-api-keys", `{"self":true,"user_id":"nobody"}`)
		w.refused("access denied: keys:self", clerk, "revoke-api-key", `{"self":true,"key_id":%q}`, w.admin.TokenID)
		w.refused("access denied", clerk, "revoke-api-key", `{"self":true,"key_id":"key-unknown"}`)
		w.refused("lacks keys:admin", clerk, "list-api-keys", `{"user_id":"admin"}`)
		w.refused("lacks users:write", clerk, "update-user", `{"self":true,"user_id":"clerk","user":{"roles":["admin"]}}`)
		w.wantRevoked()

		w.as(clerk, "revoke-api-key", `{"self":true,"key_id":%q}`, clerk.TokenID)
		w.wantRevoked("token " + clerk.TokenID)
		w.refused("access denied: this credential", clerk, "create-api-key", `{"self":true,"key":{"name":"from a cached identity"}}`)
		for range 99 {
			w.key("clerk")
		}
		w.refused("which is the limit", w.admin, "create-api-key", `{"key":{"user_id":"clerk","name":"k"}}`)
	})
}

func TestANamesakeInheritsNothing(t *testing.T) {
	each(t, func(w *world) {
		key := w.user("default", "clerk", `"roles":["reader"],"password":"`+password+`"`)
		token, held := w.login("clerk", password), w.signIn(key)
		w.do("delete-user", `{"user_id":"clerk"}`)
		w.want(w.signIn(w.user("default", "clerk", `"roles":["admin"]`)).PrincipalID, "clerk~2")
		w.dead(key, "unknown API key")
		w.dead(token, "was deleted")
		if w.allowed(held, iam.Check{Capability: iam.CapAgent, Resource: billing}) || w.allowed(vouched("clerk", "local", ""), iam.Check{Capability: iam.CapAgent, Resource: billing}) {
			w.t.Error("the old identity acts as the new user")
		}
		w.do("delete-user", `{"user_id":"clerk~2"}`)
		w.want(w.do("create-user", `{"user":{"username":"Clerk"}}`).get("user.id"), "Clerk~3")
		w.refused("not-found", w.admin, "get-user", `{"user_id":"clerk~2"}`)
	})
}

func TestTheLastAdminStays(t *testing.T) {
	each(t, func(w *world) {
		w.user("default", "limited", `"roles":["admin"],"own_workspace_only":true`)
		w.user("shut", "shut-out", `"roles":["admin"]`)
		w.do("disable-workspace", `{"workspace_record":{"id":"shut"}}`)
		w.takeRevoked()
		for _, c := range [][2]string{
			{"delete-user", `{"user_id":"admin"}`}, {"disable-user", `{"user_id":"admin"}`}, {"revoke-user", `{"sub":"admin"}`},
			{"update-user", `{"user_id":"admin","user":{"roles":["writer"]}}`}, {"update-user", `{"user_id":"admin","user":{"enabled":false}}`},
			{"update-user", `{"user_id":"admin","user":{"own_workspace_only":true}}`},
			{"disable-workspace", `{"workspace_record":{"id":"default"}}`}, {"update-workspace", `{"workspace_record":{"id":"default","enabled":false}}`},
		} {
			w.refused("operation-not-permitted: that would lock out the last admin", w.admin, c[0], "%s", c[1])
		}
		w.wantRevoked()

		// Each admin steps down at once, through two replicas.
		admins := []iam.Identity{w.admin}
		for i := range 7 {
			admins = append(admins, w.signIn(w.user("default", fmt.Sprint("admin", i), `"roles":["admin"]`)))
		}
		replicas := []*world{w, {t: w.t, Regime: w.open(local.Config{BootstrapToken: adminKey})}}
		w.want(fmt.Sprint(together(len(admins), func(i int) error {
			_, err := replicas[i%2].try(admins[i], "update-user", `{"user_id":%q,"user":{"roles":[]}}`, admins[i].PrincipalID)
			return err
		})), "map[ok:7 operation-not-permitted:1]")
	})
}

func TestAnOutageIsNoAnswer(t *testing.T) {
	t.Parallel()
	w := newWorld(t, pgtest.URL(t))
	restore := pgtest.Outage(t, w.location)
	if _, err := w.Authenticate(t.Context(), adminKey); !strings.HasPrefix(outcome(err), "fault") || !errors.Is(err, iam.ErrFinal) {
		t.Errorf("authenticate: %v", err)
	}
	if decision, err := w.Authorise(t.Context(), w.admin, iam.Check{Capability: iam.CapAgent}); err == nil || decision.Allow {
		t.Errorf("authorise: %v, %v", decision, err)
	}
	w.refused("fault", nobody, "login", `{"username":"admin","password":"anything"}`)
	restore()
	w.signIn(adminKey)
}
