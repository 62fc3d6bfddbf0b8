package bridge_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

func TestMain(m *testing.M) { callertest.Main(m) }

// The tests play the gateway own and the agent bare, and start the hub and the node themselves.
const meshFile = `version: 1
namespace: test/bridge
broker: {url: "embedded://127.0.0.1:0"}
agent: {drain_seconds: 1}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: gateway, id: own, external: true}
  - {type: iam, id: iam}
  - {type: hub, id: hub, external: true}
  - {type: node, id: tools, groups: [data-nodes], config_file: node.yaml, external: true}
  - {type: agent, id: planner, external: true, calls: [analyst]}
  - {type: agent, id: analyst, external: true, calls: [hub]}
  - {type: agent, id: bare, external: true, calls: [hub]}
  - {type: agent, id: script, exec: [%[1]q, script.py], calls: [hub]}
  - {type: agent, id: hubless, exec: [%[1]q, script.py]}
`

const policyFile = `version: v1alpha1
roles:
  analyst:
    allowed_targets: ["group:data-nodes"]
    allowed_services: ["mcp://warehouse", "mcp://ledger", "inference://*"]
  outsider:
    allowed_targets: ["group:other-nodes"]
    allowed_services: ["*"]
bindings:
  - {group: finance, role: analyst}
  - {user: admin, role: analyst}
`

const nodeFile = `version: v1alpha1
services:
  - {type: mcp, name: warehouse, target_url: "%[1]s/mcp"}
  - {type: mcp, name: ledger, target_url: "%[1]s/mcp"}
  - {type: mcp, name: payroll, target_url: "%[1]s/mcp"}
  - {type: inference, name: llama, target_url: "%[1]s/llama"}
`

// script posts a tool call to the path that it is sent.
const script = `import json, os, sys, urllib.error, urllib.request
call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "whoami"}}
url = os.environ["TRUSTMESH_DELEGATE"] + sys.stdin.read()
request = urllib.request.Request(url, json.dumps(call).encode(), {"Content-Type": "application/json", "Accept": "application/json, text/event-stream"})
try:
    reply = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
except urllib.error.HTTPError as refusal:
    reply = refusal
print(url, reply.status, reply.read().decode())
`

type world struct {
	*launch.Mesh
	t         *testing.T
	adminKey  string
	log       callertest.Log // the hub's
	hub, node *launch.Mesh
	gateway   *callertest.Gateway
	client    *bridge.Client

	tasks   chan *agent.Task
	runs    atomic.Int32  // of the backends
	hungUp  chan struct{} // for each stream that the backend saw end
	release chan struct{} // completes a task
}

func writeFiles(dir string, texts map[string]string) {
	for name, text := range texts {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			panic(err)
		}
	}
}

func start(t *testing.T) *world {
	t.Parallel()
	w := &world{t: t, tasks: make(chan *agent.Task, 1), hungUp: make(chan struct{}, 8), release: make(chan struct{})}
	backend := httptest.NewServer(w.backend())
	t.Cleanup(backend.Close)
	dir := t.TempDir()
	writeFiles(dir, map[string]string{
		"trustmesh.yaml": fmt.Sprintf(meshFile, proctest.Python(t)), "policies.yaml": policyFile, "node.yaml": fmt.Sprintf(nodeFile, backend.URL), "script.py": script,
	})
	file := brokertest.Must(meshfile.Load(filepath.Join(dir, "trustmesh.yaml"), ""))
	w.adminKey = brokertest.Must(launch.AdminKey(file))
	options := launch.Options{Handlers: map[string]agent.Handler{"planner": plan, "analyst": w.handOver}}
	w.Mesh = brokertest.Must(launch.Up(t.Context(), file, options))
	t.Cleanup(w.Stop)
	w.startHub()
	w.startNode()
	w.gateway = w.playGateway(identity.Settings{})
	w.client = brokertest.Must(bridge.NewClient(bridge.Config{}))
	t.Cleanup(func() { _ = w.client.Close() })
	return w
}

func (w *world) run(id string) (*launch.Mesh, callertest.Log) {
	logger, log := callertest.NewLog()
	part := brokertest.Must(launch.Run(w.t.Context(), w.File, brokertest.Must(w.File.Find(id)), launch.Options{Logger: logger}))
	w.t.Cleanup(part.Stop)
	return part, log
}

func (w *world) startHub() { w.hub, w.log = w.run("hub") }

func (w *world) startNode() (log callertest.Log) {
	w.node, log = w.run("tools")
	return log
}

func (w *world) join(id string, settings identity.Settings) *identity.Member {
	c := brokertest.Must(w.File.Find(id))
	conn := brokertest.Must(launch.Dial(w.t.Context(), w.File, c, nil))
	member := brokertest.Must(identity.Join(w.t.Context(), conn, identity.Config{Namespace: w.File.Namespace, Component: c.Name, Settings: settings}))
	w.t.Cleanup(func() { member.Close(); _ = conn.Close() })
	return member
}

func (w *world) playGateway(settings identity.Settings) *callertest.Gateway {
	member := w.join("own", settings)
	client := brokertest.Must(caller.New(w.t.Context(), member, caller.Config{}))
	w.t.Cleanup(client.Close)
	return &callertest.Gateway{Member: callertest.Member{Member: member}, Client: client}
}

// plan narrows the scopes to those in its text, if it has any.
func plan(ctx context.Context, task *agent.Task) error {
	call := agent.Call{Agent: "analyst", Message: task.Message()}
	if call.Message.TaskID = ""; task.Text() != "all" {
		call.Scopes = append(strings.Fields(task.Text()), "agent:analyst:delegate")
	}
	_, err := task.Call(ctx, call)
	return err
}

// handOver lets the test be the handler.
func (w *world) handOver(ctx context.Context, task *agent.Task) error {
	w.tasks <- task
	select {
	case <-w.release:
	case <-ctx.Done():
	}
	return nil
}

func finance(id string) identity.Claims {
	user := callertest.User(id)
	user.Groups, user.Email = []string{"finance"}, id+"@example.org"
	return user
}

// task returns the analyst's running sub-task for a user, and the gateway's task id.
func (w *world) task(user identity.Claims, scopes string) (*agent.Task, string) {
	call := w.gateway.Call(user, "planner", scopes)
	w.gateway.Start(w.t, call)
	return brokertest.Next(w.t, w.tasks), call.Task.String()
}

// backend's tool answers with the caller that the node named, and its inference
// endpoint sends that user's id and then waits.
func (w *world) backend() http.Handler {
	server := mcp.NewServer(&mcp.Implementation{Name: "backend"}, nil)
	mcp.AddTool(server, &mcp.Tool{Name: "whoami"}, func(_ context.Context, r *mcp.CallToolRequest, _ struct{}) (*mcp.CallToolResult, any, error) {
		w.runs.Add(1)
		text, err := json.Marshal(r.Params.Meta["trustmesh/caller"])
		return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: string(text)}}}, nil, err
	})
	mcp.AddTool(server, &mcp.Tool{Name: "stock"}, func(_ context.Context, r *mcp.CallToolRequest, in map[string]string) (*mcp.CallToolResult, any, error) {
		text := fmt.Sprintf("%s may see that there are 12 %s", r.Extra.Header.Get("X-Trustmesh-User"), in["item"])
		return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: text}}}, nil, nil
	})
	mux := http.NewServeMux()
	mux.Handle("/mcp", mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, &mcp.StreamableHTTPOptions{Stateless: true}))
	mux.HandleFunc("/llama/v1/chat", func(rw http.ResponseWriter, r *http.Request) {
		w.runs.Add(1)
		_, _ = io.WriteString(rw, r.Header.Get("X-Trustmesh-User")+"\n")
		_ = http.NewResponseController(rw).Flush()
		<-r.Context().Done()
		w.hungUp <- struct{}{}
	})
	return mux
}

type seen struct {
	User, IdP, Email, Task, Peer string //nolint:revive // Identity provider is spelled IdP.
	Roles, Actors                []string
}

func (w *world) whoami(task *agent.Task, name string) (who seen, _ error) {
	result, err := w.client.CallTool(w.t.Context(), task, name, "whoami", nil)
	if err != nil {
		return who, err
	}
	text, ok := result.Content[0].(*mcp.TextContent)
	if !ok || result.IsError {
		w.t.Fatalf("the tool answered %+v", result.Content[0])
	}
	return who, json.Unmarshal([]byte(text.Text), &who)
}

func (w *world) revoke(kind, name string, lift bool) {
	w.t.Helper()
	body := fmt.Sprintf(`{"kind":%q,"name":%q,"lift":%t}`, kind, name, lift)
	request := brokertest.Must(http.NewRequestWithContext(w.t.Context(), http.MethodPost, w.GatewayURLs()[0]+"/api/v1/platform/revocations", strings.NewReader(body)))
	request.Header, request.Close = http.Header{"Content-Type": {"application/json"}, "Authorization": {"Bearer " + w.adminKey}}, true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		w.t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		w.t.Fatalf("revoking gave %s", brokertest.Must(io.ReadAll(response.Body)))
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("the error is %v, want %q", err, want)
	}
}
