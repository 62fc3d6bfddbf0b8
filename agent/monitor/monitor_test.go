package monitor_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"

	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/monitor"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { callertest.Main(m) }

func Example() {
	watch, err := monitor.Start(context.Background(), monitor.Config{ID: "planner", Listen: "127.0.0.1:0"})
	if err != nil {
		panic(err)
	}
	defer watch.Close()
	// Next come nats.Dial, watch.Connect in place of agent.Connect, and Serve. Until then:
	response, err := http.Get("http://" + watch.Addr().String() + "/readyz")
	if err != nil {
		panic(err)
	}
	defer func() { _ = response.Body.Close() }()
	cause, _ := io.ReadAll(response.Body)
	fmt.Println(response.StatusCode, string(cause))
	// Output: 503 {"status":"waiting for the broker"}
}

func TestAnAgentIsWatchedFromStartToStop(t *testing.T) {
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.Agent, "planner")}})
	spans := tracetest.NewSpanRecorder()
	watch := brokertest.Must(monitor.Start(t.Context(), monitor.Config{ID: "planner", TracerProvider: sdk.NewTracerProvider(sdk.WithSpanProcessor(spans))}))
	defer watch.Close()
	await := func(path, want string) {
		t.Helper()
		brokertest.Until(t, path+" says "+want, func() bool {
			w := httptest.NewRecorder()
			watch.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil))
			return strings.Contains(fmt.Sprint(w.Code, " ", w.Body), want)
		})
	}
	conn := b.Dial(t, "planner")
	if _, err := watch.Connect(t.Context(), conn, agent.Config{Namespace: brokertest.Namespace, ID: "other"}); !strings.Contains(fmt.Sprint(err), "watches planner") {
		t.Errorf("got %v", err)
	}
	mesh := brokertest.Must(watch.Connect(t.Context(), conn, agent.Config{Namespace: brokertest.Namespace, ID: "planner"}))
	defer mesh.Close()
	await("/readyz", `503 {"status":"it is starting"}`)
	release := make(chan struct{})
	if err := mesh.Start(t.Context(), func(ctx context.Context, task *agent.Task) error {
		_, own := trace.SpanFromContext(ctx).TracerProvider().Tracer("mine").Start(ctx, "look up")
		own.End()
		<-release
		return task.Reply("done")
	}); err != nil {
		t.Fatal(err)
	}
	await("/readyz", `200 {"status":"ok"}`)

	web := callertest.NewGateway(t, b, "web", identity.Config{}, caller.Config{})
	turn := web.Start(t, web.Call(callertest.User("ada"), "planner", "go"))
	await("/metrics", `trustmesh_tasks_in_flight{component="planner",type="agent"} 1`)
	close(release)
	turn.Ends(t, a2a.StateCompleted, "done")
	await("/metrics", `trustmesh_tasks_in_flight{component="planner",type="agent"} 0`)
	if ended := spans.Ended(); len(ended) != 2 || ended[1].Name() != "task planner" || ended[0].Parent().SpanID() != ended[1].SpanContext().SpanID() {
		t.Errorf("the handler's span is not under its task's: %v", ended)
	}

	b.Stop()
	await("/readyz", `503 {"status":"the broker is away"}`)
	await("/metrics", `trustmesh_broker_connected{component="planner",type="agent"} 0`)
	await("/healthz", "200")
	b.Restart(t)
	await("/metrics", `trustmesh_broker_events_total{component="planner",event="reconnected",type="agent"} 1`)
	mesh.Close()
	await("/readyz", `503 {"status":"it is stopping"}`)
}

func TestAnAgentWithoutAMonitorLinksNoneOfIt(t *testing.T) {
	linked := string(brokertest.Must(exec.CommandContext(t.Context(), "go", "list", "-deps", "..", "../../broker/nats").Output()))
	for _, heavy := range []string{"prometheus", "otel/sdk", "auto/sdk", "otel/exporters", "grpc"} {
		if strings.Contains(linked, heavy) {
			t.Errorf("it links %s", heavy)
		}
	}
}
