package taskrun_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/internal/taskrun"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// What takes a real process, such as kill -9, is tested in testenv/crash.
func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

const maxMessageBytes = 64 << 10

var alice = identity.Claims{Subject: "alice", Scopes: []string{"agent:worker:delegate"}}

// site is a broker, an agent and a database, for runners to come and go on.
type site struct {
	t        *testing.T
	broker   *brokertest.Broker
	database string
}

func newSite(t *testing.T, cfg agent.Config, handler agent.Handler) *site {
	t.Helper()
	s := &site{t: t, database: filepath.Join(t.TempDir(), "tasks.db"), broker: brokertest.Start(t, brokertest.Config{
		MaxMessageBytes: maxMessageBytes,
		Members:         []acl.Member{brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.Agent, "worker")},
	})}
	cfg.Namespace, cfg.ID, cfg.DrainTimeout = brokertest.Namespace, "worker", time.Millisecond
	worker, err := agent.Connect(t.Context(), s.broker.Dial(t, "worker"), cfg)
	check(t, err)
	t.Cleanup(worker.Close)
	check(t, worker.Start(t.Context(), handler))
	return s
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// policy is that of a mesh with one agent, which calls nobody.
type policy struct{}

func (policy) Terms(string) taskrun.Terms {
	return taskrun.Terms{TokenTTL: time.Hour, MaxTurn: time.Hour}
}
func (policy) RequireScopes(string) []string      { return nil }
func (policy) Reach(string) []trustcard.Component { return nil }
func (policy) CallsNobody(string) bool            { return true }
func (policy) MayCall(string, string) bool        { return false }

func (policy) Renew(_ context.Context, record taskstore.Record) (identity.Claims, error) {
	return record.Turn.User, nil
}

type replica struct {
	*taskrun.Runner
	t    *testing.T
	stop func()
}

func (s *site) start(cfg taskrun.Config) replica {
	s.t.Helper()
	cfg.Database, cfg.Calls.Unsigned = s.database, func(string) bool { return false }
	cfg.Policy = policy{}
	runner, err := taskrun.Start(s.t.Context(), callertest.Join(s.t, s.broker, trustcard.Gateway, "web", identity.Config{}).Member, cfg)
	check(s.t, err)
	r := replica{runner, s.t, sync.OnceFunc(runner.Close)}
	s.t.Cleanup(r.stop)
	return r
}

// send begins a task or, given an id, continues it.
func (r replica) send(id string, request a2a.Request) (task *a2a.Task, err error) {
	send := taskrun.Send{User: alice, Request: request, Reply: func(e a2a.Event) error {
		task = e.Task
		return nil
	}}
	if id == "" {
		err = r.Begin(r.t.Context(), "worker", "default", send)
	} else {
		err = r.Continue(r.t.Context(), r.get(id), send)
	}
	return task, err
}

func blocking(text string) a2a.Request { return a2ahttp.NewSend(a2a.SendMessage, text) }

func (r replica) begin(text string) (id string) {
	r.t.Helper()
	request := blocking(text)
	request.ReturnImmediately = true
	task, err := r.send("", request)
	check(r.t, err)
	return task.ID
}

func (r replica) get(id string) taskstore.Record {
	r.t.Helper()
	record, err := r.Get(r.t.Context(), id)
	check(r.t, err)
	return record
}

func (r replica) await(id string, state func(a2a.State) bool) (record taskstore.Record) {
	r.t.Helper()
	brokertest.Until(r.t, "the task "+id+" moves on", func() bool {
		record = r.get(id)
		return state(record.Status.State)
	})
	return record
}

func working(state a2a.State) bool { return state == a2a.StateWorking }

func reason(record taskstore.Record) string {
	return taskwire.Get[string](record.Metadata, taskwire.KeyReason)
}

// askOrHold asks a question, works until it is cancelled, or answers at once.
func askOrHold(ctx context.Context, task *agent.Task) error {
	switch task.Text() {
	case "ask":
		return task.AskForInput("which?")
	case "hold":
		<-ctx.Done()
		return ctx.Err()
	}
	return task.Reply(task.Text())
}

func TestAnOrphanIsSentAgainOnlyWhileThatIsSafe(t *testing.T) {
	t.Parallel()
	var runs atomic.Int32
	s := newSite(t, agent.Config{}, func(_ context.Context, task *agent.Task) error {
		runs.Add(1)
		return task.Reply("done")
	})
	store, err := taskstore.Open(t.Context(), s.database, s.broker.Namespace)
	check(t, err)
	orphan := func(state a2a.State, instance string, age time.Duration) string {
		record := taskstore.Record{
			Task: &a2a.Task{
				ID: trustcard.NewTaskID().String(), ContextID: "talk", History: []a2a.Message{blocking("go").Message},
				Status: a2a.Status{State: state, Time: time.Now()},
			},
			Agent: "worker", Runner: "web/dead", Turn: taskstore.Turn{User: alice, Started: time.Now().Add(-age), Instance: instance},
		}
		check(t, store.Create(t.Context(), &record))
		return record.ID
	}
	fresh, forgotten, expired := orphan(a2a.StateSubmitted, "", time.Minute), orphan(a2a.StateSubmitted, "", 21*time.Minute), orphan(a2a.StateWorking, "k3v9", 2*time.Hour)
	check(t, store.Close())

	r := s.start(taskrun.Config{})
	for _, id := range []string{forgotten, expired} {
		if record := r.await(id, a2a.State.Ended); record.Status.State != a2a.StateFailed || reason(record) != "gateway_restarted" {
			t.Errorf("a task from %s is %s, for the reason %q", record.Turn.Started, record.Status.State, reason(record))
		}
	}
	if record := r.await(fresh, a2a.State.Ended); record.Text() != "done" || runs.Load() != 1 {
		t.Errorf("after %d runs the answer is %q", runs.Load(), record.Text())
	}
}

// The replica that follows the task hangs before it has stored the acknowledgement.
func TestACancelAtAnotherReplicaStopsATaskWhoseHolderIsNotStored(t *testing.T) {
	t.Parallel()
	var runs atomic.Int32
	entered, stopped := make(chan struct{}), make(chan struct{})
	s := newSite(t, agent.Config{}, func(ctx context.Context, _ *agent.Task) error {
		runs.Add(1)
		close(entered)
		<-ctx.Done()
		close(stopped)
		return nil
	})
	other := callertest.NewGateway(t, s.broker, "web", identity.Config{}, caller.Config{})
	call := other.Call(alice, "worker", "hold")
	other.Start(t, call)
	brokertest.Next(t, entered)

	store, err := taskstore.Open(t.Context(), s.database, s.broker.Namespace)
	check(t, err)
	record := taskstore.Record{
		Task: &a2a.Task{
			ID: call.Task.String(), ContextID: "talk", History: []a2a.Message{call.Request.Message},
			Status: a2a.Status{State: a2a.StateSubmitted, Time: time.Now()},
		},
		Agent: "worker", Runner: "web/other", Turn: taskstore.Turn{User: alice, Started: time.Now()},
	}
	check(t, errors.Join(store.Beat(t.Context(), record.Runner, time.Hour), store.Create(t.Context(), &record), store.Close()))

	if state := s.start(taskrun.Config{}).cancel(record.ID); state != a2a.StateCanceled {
		t.Errorf("the cancel gave %s", state)
	}
	brokertest.Next(t, stopped)
	if runs.Load() != 1 {
		t.Errorf("the cancel sent the message again, and it ran %d times", runs.Load())
	}
}

func TestATaskThatATakeoverFailsStopsAtItsAgent(t *testing.T) {
	t.Parallel()
	gone, streamed, stopped := make(chan struct{}), make(chan error, 1), make(chan struct{})
	s := newSite(t, agent.Config{}, func(ctx context.Context, task *agent.Task) error {
		defer close(stopped)
		select {
		case <-gone:
		case <-ctx.Done():
		}
		half := strings.Repeat("x", maxMessageBytes/2) // Three of them cannot be fetched again.
		streamed <- errors.Join(task.Stream(half), task.Stream(half), task.Stream(half))
		<-ctx.Done()
		return ctx.Err()
	})
	first := s.start(taskrun.Config{})
	id := first.await(first.begin("go"), working).ID
	first.stop()
	close(gone)
	check(t, brokertest.Next(t, streamed))

	if record := s.start(taskrun.Config{}).await(id, a2a.State.Ended); reason(record) != taskwire.ReasonIncomplete {
		t.Errorf("the task is %s, for the reason %q", record.Status.State, reason(record))
	}
	brokertest.Next(t, stopped)
}

func TestAnAnswerThatTheAgentRefusesCanBeGivenAgain(t *testing.T) {
	t.Parallel()
	r := newSite(t, agent.Config{MaxConcurrent: 1}, askOrHold).start(taskrun.Config{})
	id := r.await(r.begin("ask"), a2a.State.Waiting).ID
	busy := r.await(r.begin("hold"), working).ID
	answer := blocking("this one")
	_, err := r.send(id, answer)
	if refusal, ok := errors.AsType[*a2a.Error](err); !ok || refusal.Reason() != taskwire.ReasonFull {
		t.Fatalf("got %v", err)
	}
	if record := r.get(id); !record.Status.State.Waiting() || len(record.History) != 2 {
		t.Fatalf("the task is %s with %d messages", record.Status.State, len(record.History))
	}
	_, err = r.Cancel(t.Context(), busy)
	check(t, err)
	for range 2 { // The second is a client repeating itself.
		if task, err := r.send(id, answer); err != nil || task.Text() != "this one" || len(task.History) != 3 {
			t.Fatalf("got %+v, %v", task, err)
		}
	}
}

func TestWhatCannotRunIsNotStored(t *testing.T) {
	t.Parallel()
	r := newSite(t, agent.Config{}, askOrHold).start(taskrun.Config{MaxRunning: 1})
	if _, err := r.send("", blocking(strings.Repeat("x", maxMessageBytes))); err == nil {
		t.Error("a message too large for the broker was taken")
	}
	r.begin("hold")
	if _, err := r.send("", blocking("more")); !errors.Is(err, taskrun.ErrFull) {
		t.Errorf("past the limit: %v", err)
	}
	over, cancel := context.WithCancel(t.Context())
	cancel()
	r.Drain(over)
	if _, err := r.send("", blocking("more")); !errors.Is(err, taskrun.ErrStopping) || r.Ready() {
		t.Errorf("after the drain: %v", err)
	}
	if page, err := r.List(t.Context(), taskstore.Query{Workspace: "default", AllOwners: true}); err != nil || page.Total != 1 {
		t.Errorf("%d tasks are stored: %v", page.Total, err)
	}
}

func TestWhatCannotBeStoredIsNeitherAcknowledgedNorRun(t *testing.T) {
	t.Parallel()
	var runs atomic.Int32
	s := newSite(t, agent.Config{}, func(context.Context, *agent.Task) error {
		runs.Add(1)
		return nil
	})
	s.database = pgtest.URL(t)
	r, request := s.start(taskrun.Config{}), blocking("go")
	request.ReturnImmediately = true
	restore := pgtest.Outage(t, s.database)
	if task, err := r.send("", request); task != nil || !errors.Is(err, taskrun.ErrStore) {
		t.Errorf("got %+v, %v", task, err)
	}
	restore()
	brokertest.Until(t, "the store is back", func() bool {
		_, err := r.send("", blocking("go"))
		return err == nil
	})
	if runs.Load() != 1 {
		t.Errorf("the handler ran %d times for one stored task", runs.Load())
	}
}

func TestRetentionSparesARunningTask(t *testing.T) {
	t.Parallel()
	r := newSite(t, agent.Config{}, askOrHold).start(taskrun.Config{Retention: 50 * time.Millisecond})
	older := r.await(r.begin("hold"), working).ID
	ended := r.begin("quick")
	brokertest.Until(t, "the ended task is deleted", func() bool {
		_, err := r.Get(t.Context(), ended)
		return errors.Is(err, taskstore.ErrNotFound)
	})
	r.get(older)
}

// Each task is cancelled and followed at two replicas at once, just as it ends by itself.
func TestEveryoneSeesTheSameEndOfAContestedTask(t *testing.T) {
	t.Parallel()
	pgtest.Each(t, func(t *testing.T, location string) {
		s := newSite(t, agent.Config{}, askOrHold)
		s.database = location
		replicas := []replica{s.start(taskrun.Config{}), s.start(taskrun.Config{})}
		for n := range 30 {
			text := []string{"quick", "hold", "ask"}[n%3]
			id := replicas[0].begin(text)
			ends := make([]a2a.State, 2*len(replicas))
			var all sync.WaitGroup
			for i, r := range replicas {
				all.Go(func() { ends[2*i] = r.cancel(id) })
				all.Go(func() { ends[2*i+1] = r.follow(id) })
			}
			all.Wait()
			stored := replicas[1].get(id)
			if state := stored.Status.State; stored.Runner != "" || state != a2a.StateCanceled && (state != a2a.StateCompleted || stored.Text() != "quick") {
				t.Fatalf("%s is stored as %s, run by %q", text, state, stored.Runner)
			}
			for _, end := range ends {
				if end != stored.Status.State && (text != "ask" || !end.Waiting()) {
					t.Fatalf("%s is stored as %s, and clients saw %q", text, stored.Status.State, ends)
				}
			}
		}
	})
}

// cancel and follow return the state that a client ends up with, or its error.
func (r replica) cancel(id string) a2a.State {
	record, err := r.Cancel(r.t.Context(), id)
	if refusal, ok := errors.AsType[*a2a.Error](err); err != nil && (!ok || refusal.Code != a2a.CodeTaskNotCancelable) {
		return a2a.State(fmt.Sprint(err))
	}
	return record.Status.State
}

func (r replica) follow(id string) a2a.State {
	record, err := r.Get(r.t.Context(), id)
	if err == nil {
		err = r.Answer(r.t.Context(), record, a2a.Request{Method: a2a.SendMessage}, func(e a2a.Event) error {
			record.Task = e.Task
			return nil
		})
	}
	if err != nil {
		return a2a.State(fmt.Sprint(err))
	}
	return record.Status.State
}
