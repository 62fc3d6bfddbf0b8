package front_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	sdk "github.com/a2aproject/a2a-go/a2a"
	"github.com/a2aproject/a2a-go/a2asrv"
	"github.com/a2aproject/a2a-go/a2asrv/eventqueue"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

const nodeExample = "../../examples/node-agent"

// goAgent is testdata/upstream.js on a2a-go. It answers "message" with a message,
// "ask" with a question, "hold" never, and anything else with the user and the parts.
type goAgent struct{ cancelled chan string }

func setState(ctx context.Context, r *a2asrv.RequestContext, queue eventqueue.Queue, state sdk.TaskState, message *sdk.Message) error {
	event := sdk.NewStatusUpdateEvent(r, state, message)
	event.Final = a2a.State(state).Settled()
	return queue.Write(ctx, event)
}

func firstText(m *sdk.Message) string {
	part, _ := m.Parts[0].(sdk.TextPart)
	return part.Text
}

func (goAgent) Execute(ctx context.Context, r *a2asrv.RequestContext, queue eventqueue.Queue) error {
	said := firstText(r.Message)
	if said == "message" {
		return queue.Write(ctx, sdk.NewMessage(sdk.MessageRoleAgent, sdk.TextPart{Text: "only a message"}))
	}
	add := func(more bool, parts ...sdk.Part) {
		event := sdk.NewArtifactUpdateEvent(r, "a", parts...)
		event.Append = more
		_ = queue.Write(ctx, event) // The test sees what is missing.
	}
	if err := setState(ctx, r, queue, sdk.TaskStateWorking, nil); err != nil {
		return err
	}
	if r.StoredTask != nil {
		add(true, sdk.TextPart{Text: "answered " + said})
		return setState(ctx, r, queue, sdk.TaskStateCompleted, nil)
	}
	call, _ := a2asrv.CallContextFrom(ctx)
	user, _ := call.RequestMeta().Get("X-Trustmesh-User")
	add(false, sdk.TextPart{Text: strings.Join(user, "") + ": "})
	switch said {
	case "ask":
		return setState(ctx, r, queue, sdk.TaskStateInputRequired, sdk.NewMessage(sdk.MessageRoleAgent, sdk.TextPart{Text: "which?"}))
	case "hold":
		<-ctx.Done()
		return nil
	}
	add(true, r.Message.Parts...)
	return setState(ctx, r, queue, sdk.TaskStateCompleted, nil)
}

func (g goAgent) Cancel(ctx context.Context, r *a2asrv.RequestContext, queue eventqueue.Queue) error {
	g.cancelled <- firstText(r.StoredTask.History[0])
	return setState(ctx, r, queue, sdk.TaskStateCanceled, nil)
}

// sdkServer is a running upstream, and a wait for it to cancel the task that began with a text.
type sdkServer struct {
	url         string
	awaitCancel func(text string)
}

func startGoServer(t *testing.T, streaming bool) sdkServer {
	g, mux := goAgent{make(chan string, 8)}, http.NewServeMux()
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	mux.Handle("/rpc", a2asrv.NewJSONRPCHandler(a2asrv.NewHandler(g)))
	mux.Handle(a2asrv.WellKnownAgentCardPath, a2asrv.NewStaticAgentCardHandler(&sdk.AgentCard{
		Name: "On an SDK", Version: "7.0.0", URL: server.URL + "/rpc", PreferredTransport: sdk.TransportProtocolJSONRPC,
		Capabilities: sdk.AgentCapabilities{Streaming: streaming}, Skills: []sdk.AgentSkill{{ID: "echo"}},
	}))
	return sdkServer{server.URL, func(text string) { equal(t, "cancelled", brokertest.Next(t, g.cancelled), text) }}
}

func nodeServer(version a2a.Version) func(*testing.T, bool) sdkServer {
	return func(t *testing.T, streaming bool) sdkServer {
		address := proctest.FreeAddress(t)
		// A script on standard input finds its packages from the working folder.
		node := proctest.Start(t, proctest.Command{
			Path: "node", Args: []string{"--input-type=module"}, Dir: nodeExample, Stdin: string(brokertest.Must(os.ReadFile("testdata/upstream.js"))),
			Env: []string{"ADDRESS=" + address, "VERSION=" + string(version), fmt.Sprint("STREAMING=", streaming)},
		})
		node.Line("listening")
		seen := map[string]int{}
		return sdkServer{"http://" + address, func(text string) {
			seen[text]++
			brokertest.Until(t, "the upstream cancels "+text, func() bool { return strings.Count(node.Stderr(), "cancelled "+text) == seen[text] })
		}}
	}
}

func TestServersOnTheSDKsWorkAsUpstreams(t *testing.T) {
	t.Parallel()
	for name, startServer := range map[string]func(*testing.T, bool) sdkServer{
		"a2a-go": startGoServer, "a2a-js 1.0": nodeServer(a2a.V1), "a2a-js 0.3": nodeServer(a2a.V03),
	} {
		for _, streaming := range []bool{true, false} {
			t.Run(fmt.Sprint(name, " streaming=", streaming), func(t *testing.T) {
				t.Parallel()
				server := startServer(t, streaming)
				m := start(t, fmt.Sprintf("id: front, upstream: %q", server.url))
				card := m.as(t, "alice", "front").awaitCard("On an SDK")
				equal(t, "card", fmt.Sprint(card.Version, card.Skills[0].ID, card.Streaming), "7.0.0echotrue")
				equal(t, "the card points at the gateway", card.Endpoints[0].URL, m.GatewayURL+"/a2a/front")
				for _, version := range versions {
					useEveryMethod(t, m.as(t, "alice", "front").in(version), server)
				}
			})
		}
	}
}

func useEveryMethod(t *testing.T, c client, server sdkServer) {
	for _, method := range []a2a.Method{a2a.SendMessage, a2a.SendStreamingMessage} {
		request := a2ahttp.NewSend(method, "héllo")
		request.Message.Parts = append(request.Message.Parts, a2a.Data(json.RawMessage(`{"n":1}`)), a2a.File("f.png", "image/png", []byte{0, 255}))
		task := ends(t, c.do(request), a2a.StateCompleted, "alice: héllo")
		want := []a2a.Artifact{{ID: "a", Parts: append([]a2a.Part{a2a.Text("alice: ")}, request.Message.Parts...)}}
		equal(t, "parts", taskwire.Digest(task.Artifacts), taskwire.Digest(want))

		asked := ends(t, c.do(a2ahttp.NewSend(method, "ask")), a2a.StateInputRequired, "which?")
		request = answering(asked, "this")
		request.Method = method
		equal(t, "both turns", ends(t, c.do(request), a2a.StateCompleted, "").Text(), "alice: answered this")
	}
	equal(t, "a message", ends(t, c.send("message"), a2a.StateCompleted, "").Text(), "only a message")
	c.cancel(c.firstChunk("hold"))
	server.awaitCancel("hold")
	c.cancel(ends(t, c.send("ask"), a2a.StateInputRequired, "which?"))
	server.awaitCancel("ask")
}

// upExample runs an example's own mesh file, and returns a client for its admin.
func upExample(t *testing.T, dir, stateDir, agentID string, env ...string) client {
	gateway := proctest.FreeAddress(t)
	proctest.Start(t, proctest.Command{
		Path: proctest.Trustmesh(t), Args: []string{"up", "--config", filepath.Join(dir, "trustmesh.yaml"), "--state-dir", stateDir},
		Env: append(env, "BROKER_ADDRESS=127.0.0.1:0", "GATEWAY_ADDRESS="+gateway),
	}).Line("ready")
	key := brokertest.Must(os.ReadFile(filepath.Join(stateDir, "admin-api-key")))
	return client{a2ahttp.ForGateway("http://"+gateway, agentID, strings.TrimSpace(string(key))), t}
}

func TestPythonExample(t *testing.T) {
	t.Parallel()
	c := upExample(t, "../../examples/python-exec", t.TempDir(), "report")
	ends(t, c.send("één two"), a2a.StateCompleted, "Asked through: no other agent\nWords: 2\n")
}

func TestToolsExample(t *testing.T) {
	t.Parallel()
	c := upExample(t, "../../examples/tools", t.TempDir(), "clerk")
	ends(t, c.send("warehouse"), a2a.StateCompleted, "12 bolts, counted for admin by way of clerk")
	ends(t, c.send("payroll"), a2a.StateFailed, "no grant covers mcp://payroll")
}

func TestIdentityPassesFromNodeToPython(t *testing.T) {
	t.Parallel()
	address, state := proctest.FreeAddress(t), t.TempDir()
	env := []string{"PLANNER_ADDRESS=" + address, "SECRET_FILE=" + filepath.Join(state, "planner", "upstream-secret")}
	c := upExample(t, nodeExample, state, "planner", env...)
	proctest.Start(t, proctest.Command{Path: "node", Args: []string{"agent.js"}, Dir: nodeExample, Env: env}).Line("listening")

	task := ends(t, c.send("one two three"), a2a.StateCompleted, "")
	equal(t, "answer", task.Text(), "Hello, Administrator.\nReport for Administrator (admin)\nRoles: admin\nAsked through: planner\nWords: 3\n")
	if tree := taskwire.TreeOf(task.Metadata).Delegations; len(tree) != 1 || tree[0].Agent != "report" || tree[0].Receipt == "" {
		t.Errorf("the tree of delegations is %v", tree)
	}
	ends(t, c.send(" "), a2a.StateFailed, "nothing to report on")

	direct := a2ahttp.Client{Endpoint: a2a.Endpoint{URL: "http://" + address + "/rpc", Version: a2a.V1}, Header: http.Header{"X-Trustmesh-User": {"admin"}}}
	if _, err := direct.Task(t.Context(), a2ahttp.NewSend(a2a.SendMessage, "hi"), nil); !strings.Contains(fmt.Sprint(err), "HTTP 401") {
		t.Errorf("a request without the secret gave %v", err)
	}
}
