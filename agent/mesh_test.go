package agent_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { callertest.Main(m) }

var alice, bob = callertest.User("alice"), callertest.User("bob")

// world is a broker and the gateway web. Agent front may call middle and back,
// middle may call back, and loop only itself.
type world struct {
	*brokertest.Broker
	t   *testing.T
	web *callertest.Gateway
}

type setup struct {
	gateway         identity.Config
	calls           caller.Config
	maxMessageBytes int
}

func newWorld(t *testing.T, s setup) *world {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{MaxMessageBytes: s.maxMessageBytes, Members: []acl.Member{
		brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.Gateway, "chat"), brokertest.Member(trustcard.IAM, "iam"),
		brokertest.Member(trustcard.Agent, "front", "middle", "back"), brokertest.Member(trustcard.Agent, "middle", "back"),
		brokertest.Member(trustcard.Agent, "back"), brokertest.Member(trustcard.Agent, "loop", "loop"),
	}})
	return &world{b, t, callertest.NewGateway(t, b, "web", s.gateway, s.calls)}
}

type replica struct {
	*agent.Mesh
	wire *callertest.Wire
	log  callertest.Log
	runs atomic.Int32
}

func (w *world) serve(id string, handler agent.Handler) *replica {
	return w.serveWith(agent.Config{ID: id}, handler)
}

func (w *world) serveWith(cfg agent.Config, handler agent.Handler) *replica {
	w.t.Helper()
	r := &replica{wire: &callertest.Wire{Conn: w.Dial(w.t, cfg.ID)}}
	cfg.Namespace = brokertest.Namespace
	cfg.Logger, r.log = callertest.NewLog()
	r.Mesh = brokertest.Must(agent.Connect(w.t.Context(), r.wire, cfg))
	w.t.Cleanup(r.Close)
	err := r.Start(w.t.Context(), func(ctx context.Context, task *agent.Task) error {
		r.runs.Add(1)
		return handler(ctx, task)
	})
	if err != nil {
		w.t.Fatal(err)
	}
	return r
}

func (w *world) send(agentID, text string) callertest.Turn {
	return w.start(w.web.Call(alice, agentID, text))
}

func (w *world) start(call caller.Call) callertest.Turn { return w.web.Start(w.t, call) }

// outcome waits for a call, and returns only its error.
func (w *world) outcome(call caller.Call) error {
	_, err := brokertest.Must(w.web.Client.Open(call)).Wait(w.t.Context(), nil)
	return err
}

// answer is the next turn of a task that waits for input.
func answer(call caller.Call, last callertest.Outcome, text string) caller.Call {
	call.Instance, call.Known, call.Request = last.Instance, last.Task.Clone(), callertest.Message(text)
	call.Known.Status = a2a.Status{State: a2a.StateSubmitted}
	return call
}

// about gets, cancels or follows the task of an earlier call.
func about(call caller.Call, method a2a.Method) caller.Call {
	call.Request = a2a.Request{Method: method}
	return call
}

// gate is a handler that streams "before ", and replies "after" once it is opened.
type gate struct {
	entered   chan *agent.Task
	cancelled chan error
	open      chan struct{}
}

func newGate() gate {
	return gate{make(chan *agent.Task, 16), make(chan error, 16), make(chan struct{})}
}

func (g gate) handle(ctx context.Context, task *agent.Task) error {
	if err := task.Stream("before "); err != nil {
		return err
	}
	g.entered <- task
	select {
	case <-g.open:
		return task.Reply("after")
	case <-ctx.Done():
		g.cancelled <- context.Cause(ctx)
		return ctx.Err()
	}
}

func (g gate) wantCancelled(t *testing.T) {
	t.Helper()
	if cause := brokertest.Next(t, g.cancelled); !errors.Is(cause, context.Canceled) {
		t.Errorf("the handler's context ended with %v", cause)
	}
}

// askOnce asks a question, then replies with every message of the task.
func askOnce(_ context.Context, task *agent.Task) error {
	var texts []string
	for _, m := range task.History() {
		texts = append(texts, m.Text())
	}
	if texts == nil {
		return task.AskForInput("which?")
	}
	return task.Reply(strings.Join(append(texts, task.Text()), "|"))
}

func onTopic(part string) func(broker.Message) bool {
	return func(m broker.Message) bool { return strings.Contains(m.Topic.String(), part) }
}

func inBody(text string) func(broker.Message) bool {
	return func(m broker.Message) bool { return strings.Contains(string(m.Body), text) }
}

// replies returns, from now on, the replies that anyone sends to a caller.
func (w *world) replies(to trustcard.Component) <-chan broker.Message {
	return brokertest.Listen(w.t, w.Dial(w.t, brokertest.Tap), w.Namespace.Replies(to)...)
}

func nextWhere(t *testing.T, from <-chan broker.Message, match func(broker.Message) bool) broker.Message {
	t.Helper()
	for {
		if m := brokertest.Next(t, from); match(m) {
			return m
		}
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %.300v, want %.300v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// chat starts the second gateway.
func (w *world) chat() *callertest.Gateway {
	return callertest.NewGateway(w.t, w.Broker, "chat", identity.Config{}, caller.Config{})
}
