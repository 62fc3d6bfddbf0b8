package front_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestMain(m *testing.M) { callertest.Main(m) }

var versions = []a2a.Version{a2a.V1, a2a.V03}

// users is a regime in which a credential is a user's name, and all is allowed.
type users struct{}

var claims = map[string]identity.Claims{
	"alice": {Subject: "alice", IdP: "test", Name: "Alice Ö", Email: "alice@example.org", Roles: []string{"ops", "audit"}, Scopes: []string{"*"}},
	"bob":   {Subject: "bob", IdP: "test", Scopes: []string{"agent:front:delegate"}},
	"odd":   {Subject: "a+b%41|é", IdP: "test", Name: "x\r\nX-Trustmesh-User: root", Roles: []string{"guest,admin", " b "}, Scopes: []string{"*"}},
}

func (users) Authenticate(_ context.Context, credential string) (iam.Identity, error) {
	return iam.Identity{Handle: credential, PrincipalID: credential, Workspace: iam.DefaultWorkspace, Source: "test"}, nil
}

func (users) Authorise(context.Context, iam.Identity, iam.Check) (iam.Decision, error) {
	return iam.Decision{Allow: true}, nil
}

func (u users) AuthoriseMany(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	return iam.AuthoriseEach(ctx, u, who, checks)
}

func (users) Attest(_ context.Context, who iam.Identity, _ []iam.Resource) (identity.Claims, error) {
	return claims[who.Handle], nil
}

func (users) Manage(context.Context, iam.Identity, string, json.RawMessage) (json.RawMessage, error) {
	return nil, iam.ErrNotSupported
}

const meshHead = `version: 1
namespace: test/front
broker: {url: "embedded://127.0.0.1:0"}
agent: {drain_seconds: 1}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
`

var smallMessages = strings.Replace(meshHead, `:0"}`, `:0", max_message_bytes: 262144}`, 1)

type mesh struct {
	*testenv.Mesh
	log callertest.Log
}

// start runs a mesh whose agents have the keys on each line of agents.
func start(t *testing.T, agents string, handlers ...testenv.Agent) mesh {
	t.Helper()
	return startWith(t, meshHead, agents, handlers...)
}

func startWith(t *testing.T, text, agents string, handlers ...testenv.Agent) mesh {
	t.Helper()
	for line := range strings.Lines(strings.TrimSpace(agents)) {
		text += "  - {type: agent, " + strings.TrimSpace(line) + "}\n"
	}
	logger, log := callertest.NewLog()
	return mesh{testenv.Start(t, testenv.Config{MeshFile: text, Agents: handlers, Regime: users{}, Logger: logger}), log}
}

// logged is all that the mesh has logged.
func (m mesh) logged() string {
	var text strings.Builder
	for _, e := range m.log.All() {
		fmt.Fprintln(&text, e.Message, e.ContextMap())
	}
	return text.String()
}

// client calls one endpoint, and fails the test if it is refused.
type client struct {
	a2ahttp.Client
	t *testing.T
}

func (m mesh) as(t *testing.T, user, agentID string) client {
	return client{a2ahttp.ForGateway(m.GatewayURL, agentID, user), t}
}

func (c client) in(v a2a.Version) client {
	c.Endpoint.Version = v
	return c
}

func (c client) do(request a2a.Request) *a2a.Task {
	c.t.Helper()
	task, err := c.Task(c.t.Context(), request, nil)
	if err != nil {
		c.t.Fatalf("%s: %v", request.Method, err)
	}
	return task
}

func (c client) send(text string) *a2a.Task {
	c.t.Helper()
	return c.do(a2ahttp.NewSend(a2a.SendMessage, text))
}

func answering(task *a2a.Task, text string) a2a.Request {
	request := a2ahttp.NewSend(a2a.SendMessage, text)
	request.Message.TaskID = task.ID
	return request
}

// begin sends without waiting for the turn.
func (c client) begin(text string) *a2a.Task {
	c.t.Helper()
	request := a2ahttp.NewSend(a2a.SendMessage, text)
	request.ReturnImmediately = true
	return c.do(request)
}

func (c client) get(task *a2a.Task) *a2a.Task {
	c.t.Helper()
	return c.do(a2a.Request{Method: a2a.GetTask, TaskID: task.ID})
}

func (c client) cancel(task *a2a.Task) {
	c.t.Helper()
	ends(c.t, c.do(a2a.Request{Method: a2a.CancelTask, TaskID: task.ID}), a2a.StateCanceled, "")
}

// firstChunk streams a task, and returns it once it has some text. It goes on running.
func (c client) firstChunk(text string) *a2a.Task {
	c.t.Helper()
	enough := errors.New("enough")
	task := &a2a.Task{}
	err := c.Do(c.t.Context(), a2ahttp.NewSend(a2a.SendStreamingMessage, text), func(r a2a.Response) error {
		if task.Apply(r.Event); r.Task != nil {
			task = r.Task
		}
		if len(task.Artifacts) > 0 && !task.Status.State.Settled() {
			return enough
		}
		return nil
	})
	if !errors.Is(err, enough) {
		c.t.Fatalf("no chunk came while the task ran: %v; it is %s with %q", err, task.Status.State, task.Status.Message.Text())
	}
	return task
}

func (c client) refused(request a2a.Request, code a2a.Code, text string) {
	c.t.Helper()
	_, err := c.Task(c.t.Context(), request, nil)
	if fault, ok := errors.AsType[*a2a.Error](err); !ok || fault.Code != code || !strings.Contains(fault.Message, text) {
		c.t.Errorf("%s gave %#v, want code %d with %q", request.Method, err, code, text)
	}
}

func (c client) card() (a2a.AgentCard, error) {
	get := brokertest.Must(http.NewRequestWithContext(c.t.Context(), http.MethodGet, c.Endpoint.URL+"/.well-known/agent-card.json", nil))
	get.Header = c.Header
	response, err := http.DefaultClient.Do(get)
	if err != nil {
		c.t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	return a2a.ParseAgentCard(brokertest.Must(io.ReadAll(response.Body)))
}

func (c client) awaitCard(name string) (card a2a.AgentCard) {
	c.t.Helper()
	brokertest.Until(c.t, "the card is named "+name, func() bool {
		card, _ = c.card()
		return card.Name == name
	})
	return card
}

// ends checks a task's state, and that its answer or its remark holds want.
func ends(t *testing.T, task *a2a.Task, state a2a.State, want string) *a2a.Task {
	t.Helper()
	remark := task.Status.Message.Text()
	if task.Status.State != state || !strings.Contains(task.Text(), want) && !strings.Contains(remark, want) {
		t.Fatalf("the task is %s with %.200q and the remark %.400q, want %s with %.200q", task.Status.State, task.Text(), remark, state, want)
	}
	return task
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %.300v, want %.300v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}
