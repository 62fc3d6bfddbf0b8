package caller_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// eventful is a connection that lets a test report events to its latest watcher.
type eventful struct {
	broker.Conn
	watcher atomic.Pointer[func(broker.Event)]
}

func (c *eventful) Watch(f func(broker.Event)) (stop func()) {
	c.watcher.Store(&f)
	return c.Conn.Watch(f)
}

// newDroppingScript returns a script whose client hears of dropped messages all
// the time, and a way to tell it of other events.
func newDroppingScript(t *testing.T, cfg caller.Config) (s *script, report func(broker.Event)) {
	t.Parallel()
	web := brokertest.Member(trustcard.Gateway, "web")
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{web, brokertest.Member(trustcard.Agent, "back")}})
	conn := &eventful{Conn: b.Dial(t, "web")}
	member := brokertest.Must(identity.Join(t.Context(), conn, identity.Config{Namespace: b.Namespace, Component: web.Component}))
	t.Cleanup(member.Close)
	client := brokertest.Must(caller.New(t.Context(), member, cfg))
	t.Cleanup(client.Close)
	report = *conn.watcher.Load()

	s = &script{t: t, web: &callertest.Gateway{Member: callertest.Member{Member: member}, Client: client}}
	s.back = callertest.Join(t, b, trustcard.Agent, "back", identity.Config{})
	s.requests = brokertest.Listen(t, s.back.Conn(), b.Namespace.Requests(s.back.Component())...)
	s.call = s.web.Call(callertest.User("alice"), "back", "go")

	group := routines.NewGroup(t.Context())
	t.Cleanup(group.Stop)
	group.Go(func(ctx context.Context) {
		for routines.Sleep(ctx, 10*time.Millisecond) {
			report(broker.Event{Kind: broker.Dropped})
		}
	})
	return s, report
}

// acknowledged starts the call, and returns once the client knows that back has taken it.
func (s *script) acknowledged() (path identity.ReplyPath, done <-chan error) {
	exchange, heard, ended := brokertest.Must(s.web.Client.Open(s.call)), make(chan struct{}), make(chan error, 1)
	hear := sync.OnceFunc(func() { close(heard) })
	go func() {
		defer exchange.Close()
		_, err := exchange.Wait(s.t.Context(), func(a2a.Event) error { hear(); return nil })
		ended <- err
	}()
	path = s.admit(brokertest.Next(s.t, s.requests))
	s.publish(brokertest.Must(s.back.SignReply(path, 0, false, s.body(a2a.StateWorking, "begun"))))
	brokertest.Next(s.t, heard)
	return path, ended
}

func TestDroppedMessagesDoNotSignAnOpenCallAgain(t *testing.T) {
	s, report := newDroppingScript(t, caller.Config{AckTimeout: time.Hour, SilenceTimeout: time.Hour})
	var signed atomic.Int32
	sign := s.call.Sign
	s.call.Sign = func(out identity.Outgoing) (identity.Signed, error) { signed.Add(1); return sign(out) }
	path, done := s.acknowledged()
	before := signed.Load()

	// Two repeats of another call take longer than the first call has to wait before it may ask.
	unanswered := s.web.Call(callertest.User("bob"), "back", "go")
	s.web.Start(t, unanswered)
	for copies := 0; copies < 3; {
		if brokertest.Next(t, s.requests).Properties.Get("taskId") == unanswered.Task.String() {
			copies++
		}
	}
	if again := signed.Load() - before; again != 0 {
		t.Errorf("the open call was signed %d more times", again)
	}

	// A lost connection is a reason to ask, which shows that the events do reach the client.
	report(broker.Event{Kind: broker.Reconnected})
	for asked := false; !asked; {
		request, _ := a2a.ParseRequest(brokertest.Next(t, s.requests).Body)
		asked = request.Method == a2a.SubscribeToTask
	}
	s.publish(s.final(s.back, path, "done"))
	if err := brokertest.Next(t, done); err != nil {
		t.Errorf("the task ended with %v", err)
	}
}

func TestDroppedMessagesDoNotExcuseASilentAgent(t *testing.T) {
	s, _ := newDroppingScript(t, caller.Config{AckTimeout: time.Hour, SilenceTimeout: 2 * time.Second})
	_, done := s.acknowledged()
	err := brokertest.Next(t, done)
	if failure, ok := errors.AsType[*caller.Failure](err); !ok || failure.Reason != taskwire.ReasonLost {
		t.Errorf("the task ended with %v, want %s", err, taskwire.ReasonLost)
	}
}
