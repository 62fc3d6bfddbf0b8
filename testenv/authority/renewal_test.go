package authority_test

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// The spare gateway's tokens outlast the lease that its successor must wait for.
const renewalMesh = `trust_manager: {jwt_default_ttl_seconds: 8, clock_skew_tolerance_seconds: 3}
iam: {login_ttl_seconds: 8}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"} # main
  - {type: gateway, id: spare, listen: "127.0.0.1:0", trust_manager: {jwt_default_ttl_seconds: 20}} # spare
  - {type: iam, id: iam} # main
  - {type: hub, id: hub} # main
  - {type: node, id: tools, groups: [data], config_file: node.yaml} # main
  - {type: agent, id: front, builtin: relay, calls: [middle]} # main
  - {type: agent, id: middle, upstream: BACKEND, calls: [worker, hub]} # main
  - {type: agent, id: worker, upstream: BACKEND} # main
`

// longWork outlasts a token of either gateway, and the tolerance for clocks.
const longWork = 25 * time.Second

func TestRenewal(t *testing.T) {
	t.Parallel()
	onEachBroker(t, renewalMesh, func(m *mesh) {
		m.run("a sub-agent delegates after its first token has expired", subAgentOutlastsItsToken)
		m.run("a tool call outlasts its first Biscuit", toolCallOutlastsItsBiscuit)
		m.run("a login that lapses ends no task", lapsedLoginEndsNoTask)
		m.run("a killed gateway's successor goes on renewing", successorRenews)
		m.run("a user who loses the right gets no renewal", lostRightEndsTheTask)
		m.run("a revoked API key gets no renewal", revokedKeyEndsTheTask)
		m.run("a disabled user's task ends", disabledUserEndsTheTask)
	})
}

// The authoriser here knows nothing of API keys, and a token lasts as long as a turn may.
const rbacMesh = `trust_manager: {jwt_default_ttl_seconds: 30}
agent: {max_turn_seconds: 30}
authorization_service: {type: default_rbac, role_to_scope_definitions_path: roles.yaml, default_roles: [all]}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"} # main
  - {type: iam, id: iam} # main
  - {type: agent, id: front, upstream: BACKEND} # main
`

func TestARevokedKeyIsNoticedUnderAnyAuthoriserAndLifetime(t *testing.T) {
	t.Parallel()
	m := newMesh(t, nats, proctest.Trustmesh(t), rbacMesh)
	m.up("main")
	id, running := m.user(m.newReader("kim"), "front").hold()
	m.revokeKey("kim")
	m.wantState(m.admin("front").awaitEnd(id), a2a.StateFailed, taskwire.ReasonDenied)
	brokertest.Next(t, running.stopped)
}

func disabledUserEndsTheTask(m *mesh) {
	id, running := m.user(m.newReader("dan"), "front").hold()
	m.awaitRenewal(id, "dan", audit.Allowed)
	m.command("iam", "disable-user", "dan")
	m.wantState(m.admin("front").awaitEnd(id), a2a.StateCanceled, string(identity.Revoked))
	brokertest.Next(m.t, running.stopped)
}

// wantToOutlast has a sub-agent work for a long time, delegate as its user and complete.
func (m *mesh) wantToOutlast(id string, running *work, user string) {
	m.t.Helper()
	admin := m.admin("front")
	time.Sleep(longWork)
	m.wantState(admin.get(id), a2a.StateWorking, "")
	if got := m.under(running, "worker").wantServed().user; got != user {
		m.t.Errorf("the sub-task ran as %q, want %q", got, user)
	}
	running.finish()
	m.wantState(admin.awaitEnd(id), a2a.StateCompleted, "")
	m.awaitRenewal(id, user, audit.Allowed)
}

func subAgentOutlastsItsToken(m *mesh) {
	id, running := m.admin("front").hold()
	m.wantToOutlast(id, running, "admin")
}

// callTool uses the node's service as the handler of a running turn would, and returns the reply or the error.
func (m *mesh) callTool(parent *work, text string) string {
	url := parent.delegateURL + "/sam/inference/model/" + text
	response, err := httpClient.Do(brokertest.Must(http.NewRequestWithContext(m.t.Context(), http.MethodGet, url, nil)))
	if err != nil {
		return err.Error()
	}
	defer func() { _ = response.Body.Close() }()
	reply, err := io.ReadAll(response.Body)
	if err != nil {
		return err.Error()
	}
	return string(reply)
}

func (m *mesh) awaitTool(parent *work) {
	m.t.Helper()
	brokertest.Until(m.t, "the node serves a call", func() bool { return m.callTool(parent, unique("quick")) == "done" })
}

func toolCallOutlastsItsBiscuit(m *mesh) {
	admin := m.admin("front")
	id, running := admin.hold()
	m.awaitTool(running)
	text, reply := unique("hold"), make(chan string, 1)
	go func() { reply <- m.callTool(running, text) }()
	call := m.awaitWork(text)

	time.Sleep(longWork)
	call.finish()
	if got := brokertest.Next(m.t, reply); got != "done" {
		m.t.Errorf("the call ended with %q", got)
	}
	m.wantRuns(text, 1)
	running.finish()
	m.wantState(admin.awaitEnd(id), a2a.StateCompleted, "")
}

func lapsedLoginEndsNoTask(m *mesh) {
	m.command("iam", "create-user", "--username", "lena", "--role", "reader", "--password-stdin")
	lena := m.user(m.command("iam", "login", "lena", "--password-stdin"), "front")
	id, running := lena.hold()
	m.wantToOutlast(id, running, "lena")

	_, err := lena.endpoint.Task(m.t.Context(), a2a.Request{Method: a2a.GetTask, TaskID: id}, nil)
	if refusal, ok := errors.AsType[*a2ahttp.StatusError](err); !ok || refusal.Status != http.StatusUnauthorized {
		m.t.Errorf("the login should have lapsed, but got %v", err)
	}
}

func successorRenews(m *mesh) {
	gateway := m.up("spare")
	admin := m.admin("front")
	id, running := admin.hold()
	admin.awaitWorking(id)
	gateway.Kill()
	m.up("spare")
	m.wantToOutlast(id, running, "admin")
}

// wantDenied checks that a user's task ends, two agents down, once something has been taken from them.
func (m *mesh) wantDenied(user string, takeAway func()) {
	m.t.Helper()
	id, running := m.user(m.newReader(user), "front").hold()
	m.awaitRenewal(id, user, audit.Allowed)
	takeAway()
	began := time.Now()
	m.wantState(m.admin("front").awaitEnd(id), a2a.StateFailed, taskwire.ReasonDenied)
	m.logTime("the task failed", began)
	brokertest.Next(m.t, running.stopped)
	m.awaitRenewal(id, user, audit.Denied)
}

func lostRightEndsTheTask(m *mesh) {
	m.wantDenied("dora", func() { m.command("iam", "update-user", "dora", "--role", "") })
}

func revokedKeyEndsTheTask(m *mesh) { m.wantDenied("kim", func() { m.revokeKey("kim") }) }

func (m *mesh) revokeKey(user string) {
	var list struct {
		Keys []struct {
			ID string `json:"id"`
		} `json:"api_keys"`
	}
	if err := json.Unmarshal([]byte(m.command("iam", "list-api-keys", user, "--json")), &list); err != nil {
		m.t.Fatal(err)
	}
	m.command("iam", "revoke-api-key", list.Keys[0].ID)
}
