package monitoring_test

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/coder/websocket"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/testenv"
)

const (
	traceID    = "0af7651916cd43dd8448eb211c80319c"
	clientSpan = "b7ad6b7169203331"
	ownSpan    = "00f067aa0ba902b7" // of an upstream agent that traces
	plainRoute = "web: POST /api/v1/flow/{agent}/service/agent"
	printsIt   = `  - {type: agent, id: script, exec: [sh, -c, 'printf "[%s]" "$(printenv TRACEPARENT)"']}` + "\n"
)

func traceparent(trace, span string) string { return "00-" + trace + "-" + span + "-01" }

// startUpstream is an A2A server that delegates to script, under the next
// traceparent in sendBack. It answers with its own, and with what script said.
func startUpstream(t *testing.T, sendBack <-chan string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost {
			http.NotFound(w, r)
			return
		}
		given := r.Header.Get("traceparent")
		_, answer := do(t, http.MethodPost, r.Header.Get("X-Trustmesh-Delegate")+"/a2a/script", "",
			`{"jsonrpc":"2.0","id":1,"method":"message/send","params":{"message":{"kind":"message","messageId":"m","role":"user","parts":[{"kind":"text","text":"private"}]}}}`,
			"traceparent", <-sendBack)
		w.Header().Set("Content-Type", "application/json")
		_, _ = fmt.Fprintf(w, `{"jsonrpc":"2.0","id":1,"result":{"kind":"message","messageId":"a","role":"agent","parts":[{"kind":"text","text":%q}]}}`,
			"<"+given+r.Header.Get("tracestate")+"> "+answer)
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func TestTraces(t *testing.T) {
	c, sendBack := startCollector(t), make(chan string, 1)
	m := testenv.Start(t, testenv.Config{
		MeshFile: meshHead + printsIt + `  - {type: agent, id: planner, builtin: relay, calls: [legacy]}
  - {type: agent, id: legacy, calls: [script], upstream: "` + startUpstream(t, sendBack) + `"}
  - {type: agent, id: vault, builtin: echo, require_scopes: ["vault:open"]}
  - {type: agent, id: broken, external: true}`,
		Agents: []testenv.Agent{{ID: "broken", Handler: func(context.Context, *agent.Task) error {
			return errors.Join(errors.New("private error"), &agent.DelegationError{Reason: "private reason"})
		}}},
	})
	t.Run("one runs through every kind of agent", func(t *testing.T) { throughEveryKind(t, c, m, sendBack) })
	t.Run("a failure is marked without its text", func(t *testing.T) { failures(t, c, m) })
	t.Run("a bad traceparent begins one", func(t *testing.T) { badTraceparent(t, c, m) })
	t.Run("a socket frame begins one", func(t *testing.T) { socketFrame(t, c, m) })
}

func throughEveryKind(t *testing.T, c *collector, m *testenv.Mesh, sendBack chan<- string) {
	for name, turn := range map[string]struct{ clientSpan, back string }{
		"the upstream sends nothing back": {"00000000000000a1", ""},
		"it sends a span of its own":      {"00000000000000a2", traceparent(traceID, ownSpan)},
		"it sends another trace":          {"00000000000000a3", traceparent(strings.Repeat("1", 32), ownSpan)},
	} {
		t.Run(name, func(t *testing.T) {
			clientSpan := turn.clientSpan
			sendBack <- turn.back
			answer := decode[struct {
				Answer string
				TaskID string `json:"task_id"`
			}](t, ok(t, http.MethodPost, plainCall(m, "planner")+"?private=1", m.APIKey, `{"question":"private words"}`,
				"traceparent", traceparent(traceID, clientSpan), "tracestate", "vendor=private", "baggage", "who=private"))

			line := c.lineage(t, clientSpan, plainRoute, "web: call planner", "planner: task planner", "planner: call legacy", "legacy: task legacy")
			legacy := hex.EncodeToString(line[4].SpanId)
			parent := legacy
			if strings.Contains(turn.back, traceID) {
				parent = ownSpan
			}
			script := c.lineage(t, parent, "legacy: call script", "script: task script")[1]
			if hex.EncodeToString(line[0].TraceId) != traceID || hex.EncodeToString(script.TraceId) != traceID || line[2].attribute("trustmesh.task_id") != answer.TaskID {
				t.Errorf("got %v and %v", line, script)
			}
			for _, want := range []string{"<" + traceparent(traceID, legacy) + ">", "[" + traceparent(traceID, hex.EncodeToString(script.SpanId)) + "]"} {
				if !strings.Contains(answer.Answer, want) {
					t.Errorf("no agent was given %s: %s", want, answer.Answer)
				}
			}
			c.neverSaw(t, "private", m.APIKey, "eyJ", "127.0.0.1")
		})
	}
}

func failures(t *testing.T, c *collector, m *testenv.Mesh) {
	id, key := newReader(t, m)
	c.lineage(t, "", "web: POST /api/v1/iam", "iam: manage iam")
	do(t, http.MethodPost, plainCall(m, "private-agent"), key, `{"question":"private"}`, "traceparent", traceparent(traceID, "00000000000000b1"))
	c.lineage(t, "00000000000000b1", plainRoute)
	do(t, http.MethodPost, plainCall(m, "broken"), key, `{"question":"private"}`, "traceparent", traceparent(traceID, clientSpan))
	for _, s := range c.lineage(t, clientSpan, plainRoute, "web: call broken", "broken: task broken") {
		if s.Status.Code != tracepb.Status_STATUS_CODE_ERROR {
			t.Errorf("%s is not marked", s.Name)
		}
	}
	do(t, http.MethodPost, plainCall(m, "vault"), key, `{"question":"private"}`, "traceparent", traceparent(traceID, ownSpan))
	if got := c.lineage(t, ownSpan, plainRoute, "web: call vault")[1].attribute("trustmesh.reason"); got != "missing_scope" {
		t.Errorf("the reason is %q", got)
	}
	c.neverSaw(t, "private", "Private", key, id, "horse")
}

func badTraceparent(t *testing.T, c *collector, m *testenv.Mesh) {
	ok(t, http.MethodPost, plainCall(m, "echo"), m.APIKey, `{"question":"hi"}`, "traceparent", "00-private-"+strings.Repeat("é", 999))
	c.lineage(t, "", plainRoute, "web: call echo", "echo: task echo")
	c.neverSaw(t, "private")
}

func socketFrame(t *testing.T, c *collector, m *testenv.Mesh) {
	conn, _, err := websocket.Dial(t.Context(), m.GatewayURL+"/api/v1/socket?token="+m.APIKey, nil) //nolint:bodyclose // The socket owns it.
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.CloseNow() }()
	if err := conn.Write(t.Context(), websocket.MessageText, []byte(`{"id":1,"service":"agent","flow":"echo","request":{"question":"private"}}`)); err != nil {
		t.Fatal(err)
	}
	if got := c.lineage(t, "", "web: socket frame", "web: call echo", "echo: task echo")[0].attribute("trustmesh.operation"); got != "flow-service:agent" {
		t.Errorf("the operation is %q", got)
	}
	c.neverSaw(t, "private", m.APIKey)
}

func TestWithoutTheVariablesATraceIsOnlyHandedOn(t *testing.T) {
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", "")
	m := testenv.Start(t, testenv.Config{MeshFile: meshHead + printsIt})
	for _, given := range []string{"", traceparent(traceID, clientSpan)} {
		if got := ok(t, http.MethodPost, plainCall(m, "script"), m.APIKey, `{"question":"hi"}`, "traceparent", given); !strings.Contains(got, "["+given+"]") {
			t.Errorf("with %q got %s", given, got)
		}
	}
}
