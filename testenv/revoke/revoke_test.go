// Package revoke_test revokes a user in a whole mesh.
package revoke_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The test starts and stops late-gateway and late-agent, and plays the gateway careless.
const meshFile = `version: 1
namespace: test/revoke
broker: {url: "embedded://127.0.0.1:0"}
agent: {drain_seconds: 1}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: gateway, id: east, listen: "127.0.0.1:0"}
  - {type: gateway, id: late-gateway, listen: "127.0.0.1:0", external: true}
  - {type: gateway, id: careless, external: true}
  - {type: iam, id: iam}
  - {type: agent, id: front, builtin: relay, calls: [back]}
  - {type: agent, id: back, external: true}
  - {type: agent, id: late-agent, external: true}
`

type mesh struct {
	*launch.Mesh
	t        *testing.T
	adminKey string
	http     *http.Client

	runs           atomic.Int32
	holding, letGo chan struct{}
}

func (m *mesh) work(ctx context.Context, task *agent.Task) error {
	if m.runs.Add(1); task.Text() == "hold" {
		close(m.holding)
		<-ctx.Done()
		close(m.letGo)
	}
	return task.Reply("done")
}

func start(t *testing.T) *mesh {
	m := &mesh{t: t, http: &http.Client{Transport: &http.Transport{}}, holding: make(chan struct{}), letGo: make(chan struct{})}
	path := filepath.Join(t.TempDir(), "trustmesh.yaml")
	if err := os.WriteFile(path, []byte(meshFile), 0o600); err != nil {
		t.Fatal(err)
	}
	file := brokertest.Must(meshfile.Load(path, ""))
	m.adminKey = brokertest.Must(launch.AdminKey(file))
	m.Mesh = brokertest.Must(launch.Up(t.Context(), file, launch.Options{Handlers: map[string]agent.Handler{"back": m.work}}))
	t.Cleanup(m.Stop)
	t.Cleanup(m.http.CloseIdleConnections)
	return m
}

func (m *mesh) run(id string) *launch.Mesh {
	part := brokertest.Must(launch.Run(m.t.Context(), m.File, brokertest.Must(m.File.Find(id)), launch.Options{Handlers: map[string]agent.Handler{id: m.work}}))
	m.t.Cleanup(part.Stop)
	return part
}

// careless is a gateway that signs whatever user it is given, so that each agent has to decide.
func (m *mesh) careless() *callertest.Gateway {
	ctx, c := m.t.Context(), brokertest.Must(m.File.Find("careless"))
	conn := brokertest.Must(launch.Dial(ctx, m.File, c, nil))
	member := brokertest.Must(identity.Join(ctx, conn, identity.Config{Namespace: m.File.Namespace, Component: c.Name}))
	client := brokertest.Must(caller.New(ctx, member, caller.Config{}))
	m.t.Cleanup(func() { client.Close(); member.Close(); _ = conn.Close() })
	return &callertest.Gateway{Member: callertest.Member{Member: member}, Client: client}
}

type answer struct {
	User struct {
		ID string `json:"id"`
	} `json:"user"`
	Key string `json:"api_key_plaintext"`
	JWT string `json:"jwt"`
}

func (m *mesh) post(path, credential, body string) (a answer) {
	m.t.Helper()
	request := brokertest.Must(http.NewRequestWithContext(m.t.Context(), http.MethodPost, m.GatewayURLs()[0]+path, strings.NewReader(body)))
	if request.Header.Set("Content-Type", "application/json"); credential != "" {
		request.Header.Set("Authorization", "Bearer "+credential)
	}
	response, err := m.http.Do(request)
	if err != nil {
		m.t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	if err := json.NewDecoder(response.Body).Decode(&a); err != nil || response.StatusCode != http.StatusOK {
		m.t.Fatalf("%s answered %d (%v)", path, response.StatusCode, err)
	}
	return a
}

func (m *mesh) client(gateway, agentID, credential string) a2ahttp.Client {
	client := a2ahttp.ForGateway(gateway, agentID, credential)
	client.HTTP = m.http
	return client
}

// status is 200 only for a task that completed.
func (m *mesh) status(gateway, agentID, credential string) int {
	m.t.Helper()
	task, err := m.client(gateway, agentID, credential).Task(m.t.Context(), a2ahttp.NewSend(a2a.SendMessage, "quick"), nil)
	if refusal, refused := errors.AsType[*a2ahttp.StatusError](err); refused {
		return refusal.Status
	} else if err != nil || task.Text() != "done" {
		m.t.Fatalf("%s gave %+v, %v", agentID, task, err)
	}
	return http.StatusOK
}

func (m *mesh) wantServed(gateway, agentID, credential string) {
	m.t.Helper()
	if status := m.status(gateway, agentID, credential); status != http.StatusOK {
		m.t.Fatalf("%s answered %d", gateway, status)
	}
}

func TestARevokedUserIsRefusedEverywhere(t *testing.T) {
	m := start(t)
	const signIn = `"username":"ada","password":"correct horse battery staple"`
	id := m.post("/api/v1/iam", m.adminKey, `{"operation":"create-user","workspace":"default","user":{`+signIn+`,"roles":["writer"]}}`).User.ID
	key := m.post("/api/v1/iam", m.adminKey, fmt.Sprintf(`{"operation":"create-api-key","key":{"user_id":%q,"name":"test"}}`, id)).Key
	login := m.post("/api/v1/auth/login", "", "{"+signIn+"}").JWT
	ada := identity.Claims{Subject: id, IdP: "local", Scopes: []string{"*"}, AuthTime: time.Now()}
	careless, agents := m.careless(), []string{"front", "back", "late-agent"}

	// Everyone serves her, and so has cached her or stored a list without her.
	lateAgent, lateGateway := m.run("late-agent"), m.run("late-gateway")
	for _, gateway := range append(m.GatewayURLs(), lateGateway.GatewayURLs()...) {
		m.wantServed(gateway, "late-agent", key)
		m.wantServed(gateway, "front", login)
	}
	for _, agentID := range agents {
		careless.Start(t, careless.Call(ada, agentID, "quick")).Ends(t, a2a.StateCompleted, "done")
	}
	lateAgent.Stop()
	lateGateway.Stop()

	send := a2ahttp.NewSend(a2a.SendMessage, "hold")
	send.ReturnImmediately = true
	running := brokertest.Must(m.client(m.GatewayURLs()[1], "front", login).Task(t.Context(), send, nil))
	brokertest.Next(t, m.holding)

	m.post("/api/v1/platform/revocations", m.adminKey, `{"kind":"user","name":"ada"}`)

	brokertest.Next(t, m.letGo)
	brokertest.Until(t, "the gateway has the task as cancelled for a revocation", func() bool {
		task := brokertest.Must(m.client(m.GatewayURLs()[1], "front", m.adminKey).Task(t.Context(), a2a.Request{Method: a2a.GetTask, TaskID: running.ID}, nil))
		return task.Status.State == a2a.StateCanceled && taskwire.Get[string](task.Metadata, taskwire.KeyReason) == "revoked"
	})
	m.run("late-agent")
	gateways, runs := append(m.GatewayURLs(), m.run("late-gateway").GatewayURLs()...), m.runs.Load()
	for _, agentID := range agents {
		careless.Start(t, careless.Call(ada, agentID, "quick")).Fails(t, "revoked")
	}
	for _, gateway := range gateways {
		if byKey, byLogin := m.status(gateway, "back", key), m.status(gateway, "back", login); byKey != http.StatusUnauthorized || byLogin != http.StatusUnauthorized {
			t.Errorf("%s answered her key with %d, and her login with %d", gateway, byKey, byLogin)
		}
	}
	if more := m.runs.Load() - runs; more != 0 || len(gateways) != 3 {
		t.Errorf("handlers ran %d more times for her, behind %d gateways", more, len(gateways))
	}

	again := m.post("/api/v1/auth/login", "", "{"+signIn+"}").JWT
	for _, gateway := range gateways {
		m.wantServed(gateway, "front", again)
		m.wantServed(gateway, "late-agent", m.adminKey)
	}
}
