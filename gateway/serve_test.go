package gateway_test

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/gateway"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func (w *world) join(typ trustcard.Type, id string) *identity.Member {
	member := brokertest.Must(identity.Join(w.t.Context(), w.Dial(w.t, id), identity.Config{
		Namespace: brokertest.Must(trustcard.ParseNamespace(w.Namespace)), Component: brokertest.Must(trustcard.NewComponent(typ, id)),
	}))
	w.t.Cleanup(member.Close)
	return member
}

// serve runs a replica of the gateway as a program of one's own would, and
// points the world at it. stop returns once it has drained.
func (w *world) serve(cfg gateway.Config) (stop func()) {
	cfg.Regime, cfg.Agents = cmp.Or[iam.Regime](cfg.Regime, w.regime), []gateway.Agent{{ID: "echo"}, {ID: "hold"}}
	cfg.Database = cmp.Or(cfg.Database, filepath.Join(w.t.TempDir(), "tasks.db"))
	g := brokertest.Must(gateway.New(w.t.Context(), w.join(trustcard.Gateway, "web"), cfg))
	listener := brokertest.Must(new(net.ListenConfig).Listen(w.t.Context(), "tcp", "127.0.0.1:0"))
	if w.GatewayURL = "http://" + listener.Addr().String(); cfg.TLS != nil {
		w.GatewayURL = "https://" + listener.Addr().String()
	}
	ctx, cancel := context.WithCancel(w.t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer g.Close()
		if err := g.Serve(ctx, listener); err != nil {
			w.t.Error(err)
		}
	}()
	stop = func() { cancel(); <-done }
	w.t.Cleanup(stop)
	return stop
}

func TestTLS(t *testing.T) {
	w := start(t, "")
	lender := httptest.NewUnstartedServer(nil)
	lender.EnableHTTP2 = true
	lender.StartTLS()
	defer lender.Close()
	w.serve(gateway.Config{TLS: lender.TLS})
	w.client = lender.Client()
	if got := w.must(w.as(owner, "echo", a2a.V1), a2ahttp.NewSend(a2a.SendStreamingMessage, "hi")).Text(); got != "hi" {
		t.Errorf("got %q", got)
	}
	if card := w.do("GET", "/a2a/echo/.well-known/agent-card.json", "", "").body; !strings.Contains(card, `"https://127.0.0.1:`) {
		t.Errorf("the card names no https address: %s", card)
	}
	w.GatewayURL = strings.Replace(w.GatewayURL, "https", "http", 1)
	w.expect(plainEcho, owner, guarded[plainEcho], http.StatusBadRequest)
}

func TestStoppingLetsRequestsAndSocketsFinish(t *testing.T) {
	w := start(t, "")
	stop := w.serve(gateway.Config{DrainTimeout: time.Minute})
	s := w.dial(owner)
	s.send(`{"id":"h","service":"agent","flow":"hold","request":{"question":"go"}}`)
	answers := make(chan string, 1)
	go func() {
		task, _ := w.as(owner, "hold", a2a.V1).Task(t.Context(), text("go"), nil)
		answers <- task.Text()
	}()
	brokertest.Until(t, "both tasks", func() bool { return w.ran.Load() == 2 })
	go stop()
	brokertest.Until(t, "new frames to be refused", func() bool {
		return strings.Contains(s.expect(`{"id":"l","service":"agents","request":{"operation":"list"}}`), "is stopping")
	})
	close(w.release)
	s.next("begun, done")
	s.expectClose(websocket.StatusGoingAway)
	if got := brokertest.Next(t, answers); got != "begun, done" {
		t.Errorf("got %q", got)
	}
}

func TestAClientLearnsWhichTaskOutlastedTheDrain(t *testing.T) {
	w := start(t, "")
	cfg := gateway.Config{DrainTimeout: time.Millisecond, Database: filepath.Join(t.TempDir(), "tasks.db")}
	stop := w.serve(cfg)
	task, err := w.as(owner, "hold", a2a.V1).Task(t.Context(), a2ahttp.NewSend(a2a.SendStreamingMessage, "go"), func(e a2a.Event) error {
		if e.Artifact != nil {
			go stop()
		}
		return nil
	})
	if fault, ok := errors.AsType[*a2a.Error](err); !ok || !strings.Contains(fault.Message, task.ID+" goes on") {
		t.Fatalf("got %v", err)
	}
	stop()
	w.serve(cfg)
	close(w.release)
	if done := w.must(w.as(owner, "hold", a2a.V03), about(a2a.SubscribeToTask, task)); done.Text() != "begun, done" {
		t.Errorf("got %+v", done)
	}
	w.expectRan(1)
}

func TestNewRefusesWhatCannotWork(t *testing.T) {
	w := start(t, "")
	member, database := w.join(trustcard.Gateway, "web"), filepath.Join(t.TempDir(), "tasks.db")
	for want, cfg := range map[string]gateway.Config{
		"needs a regime":   {Database: database},
		"needs a database": {Regime: w.regime},
		"negative":         {Regime: w.regime, Database: database, Burst: -1},
		"patterns":         {Regime: w.regime, Database: database, CORSOrigins: []string{"*"}},
		"has no path":      {Regime: w.regime, Database: database, CORSOrigins: []string{"https://a.test/app"}},
		"public URL":       {Regime: w.regime, Database: database, PublicURL: "mesh.example.org"},
		"task store":       {Regime: w.regime, Database: t.TempDir()},
	} {
		if _, err := gateway.New(t.Context(), member, cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := gateway.New(t.Context(), w.join(trustcard.Agent, "down"), gateway.Config{}); err == nil || !strings.Contains(err.Error(), "cannot be a gateway") {
		t.Errorf("an agent gave %v", err)
	}
}
