// Package callertest plays the members of a mesh in tests: any component on an
// unreliable connection, and a gateway without its HTTP side.
package callertest

import (
	"errors"
	"flag"
	"fmt"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Main runs a package's tests, seeded, and looks for leaked goroutines. The tests
// mostly wait, so more run at once than there are cores. The command line overrides both.
func Main(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The flag is absent where no test needs it.
	_ = flag.Set("test.parallel", "8")
	goleak.VerifyTestMain(m)
}

// User returns a user who holds every scope.
func User(id string) identity.Claims {
	return identity.Claims{Subject: id, IdP: "test", Scopes: []string{"*"}}
}

// Agent names an agent.
func Agent(id string) trustcard.Component { return brokertest.Member(trustcard.Agent, id).Component }

// Log records what a component logs.
type Log struct{ *observer.ObservedLogs }

// NewLog returns a logger and its record.
func NewLog() (*zap.Logger, Log) {
	core, logs := observer.New(zap.InfoLevel)
	return zap.New(core), Log{logs}
}

// Await waits for an entry with a message, whose error holds cause.
func (l Log) Await(tb testing.TB, message, cause string) {
	tb.Helper()
	brokertest.Until(tb, "the log says "+message+": "+cause, func() bool {
		return l.FilterMessageSnippet(message).Filter(func(e observer.LoggedEntry) bool {
			text, _ := e.ContextMap()["error"].(string)
			return strings.Contains(text, cause)
		}).Len() > 0
	})
}

// Member is a component that has joined. It leaves with the test.
type Member struct {
	*identity.Member
	Wire *Wire
	Log  Log
}

// Join logs in and joins as a component.
func Join(tb testing.TB, b *brokertest.Broker, typ trustcard.Type, id string, cfg identity.Config) Member {
	tb.Helper()
	m := Member{Wire: &Wire{Conn: b.Dial(tb, id)}}
	cfg.Namespace, cfg.Component = b.Namespace, brokertest.Member(typ, id).Component
	cfg.Logger, m.Log = NewLog()
	m.Member = brokertest.Must(identity.Join(tb.Context(), m.Wire, cfg))
	tb.Cleanup(m.Close)
	return m
}

// Gateway signs users into tasks.
type Gateway struct {
	Member
	Client *caller.Client
}

// NewGateway joins as a gateway.
func NewGateway(tb testing.TB, b *brokertest.Broker, id string, cfg identity.Config, calls caller.Config) *Gateway {
	tb.Helper()
	g := &Gateway{Member: Join(tb, b, trustcard.Gateway, id, cfg)}
	g.Client = brokertest.Must(caller.New(tb.Context(), g.Member.Member, calls))
	tb.Cleanup(g.Client.Close)
	return g
}

// Message returns a request that sends some text.
func Message(text string) a2a.Request {
	return a2a.Request{
		Method:  a2a.SendStreamingMessage,
		Message: a2a.Message{ID: taskwire.NewID(), Role: a2a.RoleUser, Parts: []a2a.Part{a2a.Text(text)}},
	}
}

// Call returns a call that starts a task.
func (g *Gateway) Call(user identity.Claims, agentID, text string) caller.Call {
	return caller.Call{
		Agent: Agent(agentID), Task: trustcard.NewTaskID(), Request: Message(text),
		Sign: func(out identity.Outgoing) (identity.Signed, error) { return g.SignUser(user, out) },
	}
}

// Outcome is how a turn went.
type Outcome struct {
	caller.Result
	Err error
	// Streamed joins the text of the artifact updates, as they came.
	Streamed string
	Events   []a2a.Event
}

// Turn is an exchange under way.
type Turn struct {
	*caller.Exchange
	done chan Outcome
}

// Start sends a call and follows it in the background.
func (g *Gateway) Start(tb testing.TB, call caller.Call) Turn {
	turn := Turn{brokertest.Must(g.Client.Open(call)), make(chan Outcome, 1)}
	go func() {
		defer turn.Close()
		var o Outcome
		o.Result, o.Err = turn.Wait(tb.Context(), func(event a2a.Event) error {
			if o.Events = append(o.Events, event); event.Artifact != nil {
				o.Streamed += event.Artifact.Artifact.Text()
			}
			return nil
		})
		turn.done <- o
	}()
	return turn
}

// Ends waits for the turn, which must end in a state and with a text that holds want.
func (t Turn) Ends(tb testing.TB, state a2a.State, want string) Outcome {
	tb.Helper()
	o := brokertest.Next(tb, t.done)
	if o.Err != nil {
		tb.Fatalf("the turn failed: %v", o.Err)
	}
	if text := o.Task.Text() + "\n" + o.Task.Status.Message.Text(); o.Task.Status.State != state || !strings.Contains(text, want) {
		tb.Fatalf("the task is %s with %.300q, want %s with %.300q", o.Task.Status.State, text, state, want)
	}
	return o
}

// Fails waits for the turn, which must fail for a reason, with or without a result.
// A revocation gives either, by whether it reaches the caller or the agent first.
func (t Turn) Fails(tb testing.TB, reason string) Outcome {
	tb.Helper()
	o := brokertest.Next(tb, t.done)
	var got string
	if failure, ok := errors.AsType[*caller.Failure](o.Err); ok {
		got = failure.Reason
	} else if o.Err == nil && (o.Task.Status.State == a2a.StateFailed || o.Task.Status.State == a2a.StateCanceled) {
		got = taskwire.Get[string](o.Task.Metadata, taskwire.KeyReason)
	}
	if got != reason {
		tb.Fatalf("the reason is %q, want %q; error %v, task %.300v", got, reason, o.Err, fmt.Sprint(o.Task))
	}
	return o
}
