package monitoring_test

import (
	"context"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge"
	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/testenv"
	"github.com/trustmesh/trustmesh/trustcard"
)

func writeFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// startBackend serves a tool and an inference endpoint, and tells the traceparent of each use.
func startBackend(t *testing.T) (url string, given <-chan string) {
	headers := make(chan string, 10)
	tools := mcp.NewServer(&mcp.Implementation{Name: "backend"}, nil)
	mcp.AddTool(tools, &mcp.Tool{Name: "stock"}, func(_ context.Context, r *mcp.CallToolRequest, _ map[string]string) (*mcp.CallToolResult, any, error) {
		headers <- r.Extra.Header.Get("traceparent")
		return &mcp.CallToolResult{}, nil, nil
	})
	mux := http.NewServeMux()
	mux.Handle("/mcp", mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return tools }, &mcp.StreamableHTTPOptions{Stateless: true}))
	mux.HandleFunc("/llama/", func(_ http.ResponseWriter, r *http.Request) { headers <- r.Header.Get("traceparent") })
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.URL, headers
}

func TestHubsAndNodesAreWatchedToo(t *testing.T) {
	c := startCollector(t)
	backend, given := startBackend(t)
	nodes := brokertest.Must(bridge.NewClient(bridge.Config{}))
	t.Cleanup(func() { _ = nodes.Close() })
	log, logs := callertest.NewLog()
	m := testenv.Start(t, testenv.Config{
		Logger: log,
		MeshFile: meshHead + fmt.Sprintf(`  - {type: hub, id: hub, policy_file: %q, bind_address: "127.0.0.1:0", monitor_listen: "127.0.0.1:0"}
  - {type: node, id: tools, groups: [data], config_file: %q, bind_address: "127.0.0.1:0", monitor_listen: "127.0.0.1:0"}
  - {type: agent, id: analyst, external: true, calls: [hub]}`,
			writeFile(t, `version: v1alpha1
roles:
  analyst: {allowed_targets: ["group:data"], allowed_services: ["mcp://warehouse", "inference://llama"]}
bindings: [{user: admin, role: analyst}]`),
			writeFile(t, fmt.Sprintf(`version: v1alpha1
services:
  - {type: mcp, name: warehouse, target_url: "%[1]s/mcp"}
  - {type: mcp, name: payroll, target_url: "%[1]s/mcp"}
  - {type: inference, name: llama, target_url: "%[1]s/llama"}`, backend))),
		Agents: []testenv.Agent{{ID: "analyst", Handler: func(ctx context.Context, task *agent.Task) error {
			switch task.Text() {
			case "llama":
				response, err := nodes.HTTP(task).Get("inference://llama/private?private")
				if err != nil {
					return err
				}
				return response.Body.Close()
			case "nobody":
				_, err := task.Exchange(ctx, "hub", "private")
				return err
			}
			_, err := nodes.CallTool(ctx, task, task.Text(), "stock", map[string]string{"item": "private"})
			return err
		}}},
	})
	ask := func(parent, text string, below ...string) []span {
		do(t, http.MethodPost, plainCall(m, "analyst"), m.APIKey, `{"question":"`+text+`"}`, "traceparent", traceparent(traceID, parent))
		task := hex.EncodeToString(c.lineage(t, parent, plainRoute, "web: call analyst", "analyst: task analyst")[2].SpanId)
		c.lineage(t, task, "hub: exchange hub")
		return c.lineage(t, task, below...)
	}
	for parent, service := range map[string]string{clientSpan: "mcp://warehouse", ownSpan: "inference://llama"} {
		_, name, _ := strings.Cut(service, "://")
		served := ask(parent, name, "analyst: reach "+service, "tools: serve "+service)[1]
		if got, want := brokertest.Next(t, given), traceparent(traceID, hex.EncodeToString(served.SpanId)); got != want {
			t.Errorf("the backend of %s was given %q, not %q", service, got, want)
		}
	}
	if refused := ask("00000000000000aa", "payroll", "analyst: reach mcp://payroll")[0]; refused.Status.Code != tracepb.Status_STATUS_CODE_ERROR {
		t.Errorf("the node's refusal is not marked: %v", refused)
	}
	ask("00000000000000bb", "nobody")
	awaitRefusal(t, m, "hub", "bad_request", "agent/analyst")
	c.neverSaw(t, "private", "admin", "127.0.0.1")

	hubURL, nodeURL := m.MonitorURL("hub"), m.MonitorURL("tools")
	awaitSum(t, nodeURL, 1, "verifications_total", `"biscuit"`, `"denied"`)
	awaitSum(t, nodeURL, 1, "trustmesh_node_hub_connected")
	urls := []string{hubURL, nodeURL}
	for _, message := range []string{"the hub is listening", "the node is serving"} {
		urls = append(urls, fmt.Sprint(logs.FilterMessage(message).All()[0].ContextMap()["url"]))
	}
	for _, url := range urls {
		ok(t, http.MethodGet, url+"/healthz", "", "")
		ok(t, http.MethodGet, url+"/readyz", "", "")
		awaitSum(t, url, 1, "trustmesh_broker_connected")
	}
	if got := scrape(t, hubURL, "")[`trustmesh_verifications_total{check="request",component="hub",result="ok",type="hub"}`]; got < 3 {
		t.Errorf("the hub counted %v chains", got)
	}
	t.Run("the alert rules and the manual name what is exposed", func(t *testing.T) {
		checkNames(t, m.MonitorURL("web"), m.MonitorURL("iam"), m.MonitorURL("echo"), hubURL, nodeURL)
	})
}

func TestAHubWithoutAMeshNeedsNoBroker(t *testing.T) {
	log, logs := callertest.NewLog()
	ctx, stop, err := launch.ObserveAlone(t.Context(), trustcard.Hub, "127.0.0.1:0", log)
	if err != nil {
		t.Fatal(err)
	}
	defer stop()
	url := regexp.MustCompile(`http://\S+`).FindString(logs.All()[0].Message)
	if status, text := do(t, http.MethodGet, url+"/readyz", "", ""); status != http.StatusServiceUnavailable || !strings.Contains(text, "starting") {
		t.Errorf("before the start: %d %s", status, text)
	}
	h := brokertest.Must(hub.Start(ctx, hub.Config{KeysDB: filepath.Join(t.TempDir(), "keys.db"), Listen: []string{"/ip4/127.0.0.1/tcp/0"}}))
	defer func() { _ = h.Close() }()
	ok(t, http.MethodGet, url+"/readyz", "", "")
	if text := ok(t, http.MethodGet, url+"/metrics", "", ""); !strings.Contains(text, "trustmesh_hub_members 0") || strings.Contains(text, "trustmesh_broker_connected") {
		t.Errorf("got %s", text)
	}
}
