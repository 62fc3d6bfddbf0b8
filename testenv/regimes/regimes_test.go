package regimes_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/authz"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// Both of these say what the local regime says of the same users.
const (
	rolesText = `roles:
  member: {scopes: [agent:planner:delegate, "agent:bill*:invoke", agent:leaky:delegate, agents:read, keys:self]}
  overseer: {inherits: [member], scopes: [tasks:all]}
  root: {scopes: ["*"]}
`
	usersText = `users:
  %q: {roles: [root]}
  Clerk@Example.org: {roles: [member]}
gateway_specific_identities:
  "web:lead@example.org": {roles: [overseer]}
  "elsewhere:guest@example.org": {roles: [root]}
`
	cedarText = `permit (principal in Role::"admin", action, resource);
permit (principal, action in [Action::"agent", Action::"agents:read", Action::"tasks:read"], resource)
when { principal.roles.containsAny(["reader", "writer"]) && resource.workspace == principal.workspace };
permit (principal, action == Action::"keys:self", resource) when { principal.roles.containsAny(["reader", "writer"]) };
permit (principal in Role::"writer", action == Action::"tasks:all", resource) when { resource.workspace == principal.workspace };
`

	rbacBlock  = "authorization_service: {type: default_rbac, role_to_scope_definitions_path: roles.yaml, user_to_role_assignments_path: users.yaml}\n"
	cedarBlock = "authorization_service: {type: cedar, policy_path: policies.cedar}\n"
	noneBlock  = "authorization_service: {type: none}\n"

	question = `{"question":"who am I?"}`
	denied   = `"access denied"`
	iamPath  = "/api/v1/iam"
	cards    = "/api/v1/platform/cards"
	ownCard  = `"component_id":"web"`
)

func ask(agent string) string { return "/api/v1/flow/" + agent + "/service/agent" }

func TestAuthorisers(t *testing.T) {
	s := newSite(t)
	users := fmt.Sprintf(usersText, s.ids["admin"])
	s.write(t, "roles.yaml", rolesText)
	s.write(t, "users.yaml", users)
	s.write(t, "policies.cedar", cedarText)

	for typ, block := range map[string]string{"local": "", "default_rbac": rbacBlock, "cedar": cedarBlock} {
		t.Run("one suite passes under "+typ, func(t *testing.T) {
			r := s.start(t, block)
			r.wantChoice(typ, "")
			r.suite()
		})
	}

	t.Run("none in the mesh file applies to the gateway and the platform API alike", func(t *testing.T) {
		r := s.start(t, noneBlock)
		r.wantChoice("none", "trustmesh.yaml")
		r.want("guest", ask("leaky"), question, http.StatusOK, `\"scopes\":[\"*\"]`)
		r.want("guest", cards, "", http.StatusOK, ownCard)
		r.want("stranger", ask("leaky"), question, http.StatusUnauthorized, "auth failure")
		r.want("stranger", cards, "", http.StatusUnauthorized, "auth failure")
	})

	t.Run("JSON text in the environment wins over the mesh file", func(t *testing.T) {
		t.Setenv(authz.Variable, `{"type":"deny_all"}`)
		r := s.start(t, noneBlock)
		r.wantChoice("deny_all", authz.Variable)
		r.want("admin", ask("billing"), question, http.StatusForbidden, denied)
		r.want("admin", cards, "", http.StatusForbidden, denied)
	})

	t.Run("a file named in the environment wins, and its users are reloaded", func(t *testing.T) {
		t.Setenv(authz.Variable, s.write(t, "authorization.yaml", rbacBlock))
		r := s.start(t, noneBlock)
		r.wantChoice("default_rbac", "authorization.yaml")
		r.want("guest", ask("billing"), question, http.StatusForbidden, denied)
		r.want("clerk", ask("billing"), question, http.StatusOK, "")
		s.write(t, "users.yaml", strings.Replace(users, "Clerk@", "guest@", 1))
		r.await("clerk", ask("billing"), http.StatusForbidden)
		r.await("guest", ask("billing"), http.StatusOK)
	})

	t.Run("a broken role file stops the start", func(t *testing.T) {
		s.write(t, "roles.yaml", rolesText+"  loop: {inherits: [loop]}\n")
		if _, err := s.up(t, rbacBlock); err == nil || !strings.Contains(err.Error(), "roles.yaml:5: roles inherit in a cycle") {
			t.Errorf("got %v", err)
		}
	})
}

func (r run) await(user, path string, want int) {
	r.t.Helper()
	for deadline := time.Now().Add(time.Minute); ; routines.Sleep(r.t.Context(), 100*time.Millisecond) {
		if status, answer := r.do(user, path, question); status == want {
			return
		} else if time.Now().After(deadline) {
			r.t.Fatalf("%s at %s: still %d %s, want %d", user, path, status, answer, want)
		}
	}
}

// suite does not know which regime is in force.
func (r run) suite() {
	const ok, forbidden = http.StatusOK, http.StatusForbidden
	taskOf := func(user string) string {
		var answer struct {
			TaskID string `json:"task_id"`
		}
		// The answer is the sub-agent's account of who called.
		check(r.t, json.Unmarshal([]byte(r.want(user, ask("planner"), question, ok, `\"email\":\"`+user+`@example.org\"`)), &answer))
		return answer.TaskID
	}
	getTask := func(id string) string {
		return fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"tasks/get","params":{"id":%q}}`, id)
	}
	keysOf := func(user string) string {
		return fmt.Sprintf(`{"operation":"list-api-keys","user_id":%q}`, r.ids[user])
	}
	explain := func(agent, workspace string) string {
		return fmt.Sprintf(`{"operation":"explain","capability":"agent","resource":{"workspace":%q,"flow":%q},
			"user":{"sub":%q,"idp":"local","email":"clerk@example.org","roles":["reader"],"workspace":"default"}}`, workspace, agent, r.ids["clerk"])
	}
	clerks, leads := taskOf("clerk"), taskOf("lead")
	for _, c := range []struct {
		user, path, body string
		status           int
		text             string
	}{
		{"anonymous", ask("planner"), question, http.StatusUnauthorized, "auth failure"},
		{"stranger", ask("planner"), question, http.StatusUnauthorized, "auth failure"},
		{"guest", ask("planner"), question, forbidden, denied},
		{"clerk", ask("vault"), question, forbidden, denied},
		{"admin", ask("vault"), question, ok, r.ids["admin"]},
		{"admin", ask("leaky"), question, ok, `\"chain\":[\"leaky\"]`},
		{"clerk", "/a2a/leaky", `{"jsonrpc":"2.0","id":1,"method":"message/send","params":{"configuration":{"blocking":true},
			"message":{"kind":"message","messageId":"m1","role":"user","parts":[{"kind":"text","text":"hello"}]}}}`, ok, "missing_scope"},

		{"clerk", "/a2a/planner", getTask(clerks), ok, `"completed"`},
		{"clerk", "/a2a/planner", getTask(leads), ok, "-32001"},
		{"lead", "/a2a/planner", getTask(clerks), ok, `"completed"`},
		{"guest", "/api/v1/tasks", `{"operation":"list"}`, forbidden, denied},
		{"clerk", "/api/v1/agents", `{"operation":"list"}`, ok, "planner"},
		{"guest", "/api/v1/agents", `{"operation":"list"}`, forbidden, denied},

		{"guest", iamPath, `{"operation":"whoami"}`, ok, "guest@example.org"},
		{"clerk", iamPath, keysOf("clerk"), ok, `"test"`},
		{"clerk", iamPath, keysOf("lead"), forbidden, denied},
		{"admin", iamPath, keysOf("lead"), ok, `"test"`},
		{"lead", iamPath, `{"operation":"list-users"}`, forbidden, denied},
		{"admin", iamPath, `{"operation":"list-users"}`, ok, "clerk@example.org"},
		{"admin", iamPath, explain("billing", "default"), ok, `"allow":true`},
		{"admin", iamPath, explain("vault", "other"), ok, `"allow":false`},
		{"clerk", iamPath, explain("billing", "default"), forbidden, denied},

		{"admin", cards, "", ok, ownCard},
		{"lead", cards, "", forbidden, denied},
		{"admin", "/api/v1/platform/revocations", "", ok, `"version"`},
		{"clerk", "/api/v1/platform/audit", "", forbidden, denied},
	} {
		r.want(c.user, c.path, c.body, c.status, c.text)
	}
}
