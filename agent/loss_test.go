package agent_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

var impatient = setup{calls: caller.Config{SilenceTimeout: 6 * time.Second}}

func isSignal(m broker.Message) bool { return m.Properties.Get(taskwire.PropSignal) != "" }

// onlySignals is a replica that makes offers, and is not heard from otherwise.
func onlySignals(m broker.Message) []broker.Message {
	if isSignal(m) {
		return []broker.Message{m}
	}
	return nil
}

func count(_ context.Context, task *agent.Task) error {
	return errors.Join(task.Stream("one "), task.Stream("two "), task.Reply("three"))
}

func (w *world) counts(turn callertest.Turn, back *replica) {
	w.t.Helper()
	o := turn.Ends(w.t, a2a.StateCompleted, "")
	equal(w.t, "result", o.Task.Text(), "one two three")
	equal(w.t, "streamed", o.Streamed, "one two three")
	equal(w.t, "runs", back.runs.Load(), 1)
}

func TestLostRequestIsRepeated(t *testing.T) {
	w := newWorld(t, setup{})
	back := w.serve("back", count)
	lost := w.web.Wire.Lose(onTopic("/request/"))
	w.counts(w.send("back", "go"), back)
	brokertest.Next(t, lost)
}

func TestLostAcknowledgementRunsNothingTwice(t *testing.T) {
	w := newWorld(t, setup{})
	acknowledged := make(chan struct{})
	back := w.serve("back", func(ctx context.Context, task *agent.Task) error {
		select {
		case <-acknowledged:
		case <-ctx.Done():
		}
		return count(ctx, task)
	})
	back.wire.Lose(inBody("WORKING"))
	replies := w.replies(w.web.Component())
	turn := w.send("back", "go")
	equal(t, "the number of the second acknowledgement", nextWhere(t, replies, inBody("WORKING")).Properties.Get("replySeq"), "1")
	close(acknowledged)
	w.counts(turn, back)
}

func TestAnyOneLostReplyIsMadeUpFor(t *testing.T) {
	t.Parallel()
	for _, seq := range []string{"0", "1", "2", "3", "4"} {
		t.Run(seq, func(t *testing.T) {
			w := newWorld(t, impatient)
			back := w.serve("back", count)
			lost := back.wire.Lose(func(m broker.Message) bool { return m.Properties.Get("replySeq") == seq && !isSignal(m) })
			w.counts(w.send("back", "go"), back)
			brokertest.Next(t, lost)
		})
	}
}

func TestLostChunkIsFetchedWhileTheTaskRuns(t *testing.T) {
	w := newWorld(t, setup{})
	g := newGate()
	back := w.serve("back", func(ctx context.Context, task *agent.Task) error {
		return errors.Join(task.Stream("lost "), g.handle(ctx, task))
	})
	back.wire.Lose(inBody("lost "))
	var streamed string
	_, err := brokertest.Must(w.web.Client.Open(w.web.Call(alice, "back", "go"))).Wait(t.Context(), func(event a2a.Event) error {
		if event.Artifact != nil {
			if streamed += event.Artifact.Artifact.Text(); streamed == "lost before " {
				close(g.open)
			}
		}
		return nil
	})
	equal(t, "error", err, nil)
	equal(t, "streamed", streamed, "lost before after")
}

func TestLostChunkOfALargeResultFailsTheTask(t *testing.T) {
	w := newWorld(t, setup{calls: impatient.calls, maxMessageBytes: smallMessage})
	back := w.serve("back", func(_ context.Context, task *agent.Task) error { return task.Reply(longText) })
	back.wire.Lose(inBody("artifactUpdate"))
	w.send("back", "go").Fails(t, taskwire.ReasonIncomplete)
}

func TestRepliesInReverse(t *testing.T) {
	w := newWorld(t, setup{})
	back := w.serve("back", count)
	var mu sync.Mutex
	var held []broker.Message
	back.wire.Tamper(func(m broker.Message) []broker.Message {
		if !onTopic("/gateway/")(m) || isSignal(m) {
			return []broker.Message{m}
		}
		mu.Lock()
		defer mu.Unlock()
		if held = slices.Insert(held, 0, m); onTopic("/response/")(m) {
			return slices.Clone(held)
		}
		return nil
	})
	w.counts(w.send("back", "go"), back)
}

func TestEverythingDeliveredTwice(t *testing.T) {
	for name, s := range map[string]setup{"bound": {}, "base form": baseForm} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, s)
			back := w.serve("back", count)
			twice := func(m broker.Message) []broker.Message { return []broker.Message{m, m} }
			back.wire.Tamper(twice)
			w.web.Wire.Tamper(twice)
			w.counts(w.send("back", "go"), back)
		})
	}
}

func TestStrayCopyIsCancelled(t *testing.T) {
	w := newWorld(t, setup{calls: caller.Config{AckTimeout: time.Minute}})
	first, second := newGate(), newGate()
	stray := w.serve("back", first.handle)
	stray.wire.Tamper(onlySignals)
	turn := w.send("back", "go")
	strayTask := brokertest.Next(t, first.entered)

	// The broker picks a replica at random, so send each ping often enough to reach both.
	// The first two cancels are lost: that at the acknowledgement, and that when the copy is heard.
	var cancels atomic.Int32
	w.web.Wire.Tamper(func(m broker.Message) []broker.Message {
		if inBody("CancelTask")(m) && cancels.Add(1) <= 2 {
			return nil
		}
		return slices.Repeat([]broker.Message{m}, 20)
	})
	replies := w.replies(w.web.Component())
	w.serve("back", second.handle)
	equal(t, "idempotency key", brokertest.Next(t, second.entered).IdempotencyKey(), strayTask.IdempotencyKey())
	nextWhere(t, replies, inBody("before "))

	stray.wire.Tamper(func(m broker.Message) []broker.Message { return []broker.Message{m} })
	brokertest.Until(t, "the stray copy is cancelled", func() bool { return strayTask.Stream("stray ") != nil })
	equal(t, "lost cancels were sent again", cancels.Load() > 2, true)
	close(second.open)
	equal(t, "streamed", turn.Ends(t, a2a.StateCompleted, "").Streamed, "before after")
}

func TestLostCancelIsRepeated(t *testing.T) {
	w := newWorld(t, setup{})
	g := newGate()
	w.serve("back", g.handle)
	lost := w.web.Wire.Lose(inBody("CancelTask"))
	turn := w.send("back", "go")
	brokertest.Next(t, g.entered)
	turn.Cancel()
	turn.Ends(t, a2a.StateCanceled, "")
	brokertest.Next(t, lost)
}

func TestBrokerRestartsMidTask(t *testing.T) {
	w := newWorld(t, setup{})
	g := newGate()
	w.serve("front", builtin.Relay("back"))
	back := w.serve("back", g.handle)
	replies := w.replies(w.web.Component())
	turn := w.send("front", "go")
	task := brokertest.Next(t, g.entered)
	nextWhere(t, replies, inBody("before "))
	w.Stop()
	equal(t, "streaming without a broker", task.Stream("during "), nil)
	close(g.open)
	w.Restart(t)
	equal(t, "streamed", turn.Ends(t, a2a.StateCompleted, "").Streamed, "before during after")
	equal(t, "runs", back.runs.Load(), 1)
}

func TestDeadAgentFailsItsTask(t *testing.T) {
	w := newWorld(t, setup{})
	g := newGate()
	w.serveWith(agent.Config{ID: "front", SilenceTimeout: 3 * time.Second}, builtin.Relay("back"))
	back := w.serveWith(agent.Config{ID: "back", DrainTimeout: time.Millisecond}, g.handle)
	turn := w.send("front", "go")
	brokertest.Next(t, g.entered)
	equal(t, "close", back.wire.Close(), nil)
	turn.Fails(t, taskwire.ReasonLost)
}

func TestAnswerToAReplicaThatHasGone(t *testing.T) {
	w := newWorld(t, setup{calls: caller.Config{AckTimeout: 3 * time.Second}})
	gone := w.serve("back", askOnce)
	call := w.web.Call(alice, "back", "hi")
	asked := w.start(call).Ends(t, a2a.StateInputRequired, "which?")
	gone.Close()
	fresh := w.serve("back", askOnce)
	w.start(answer(call, asked, "this")).Fails(t, taskwire.ReasonLost)
	equal(t, "runs", fresh.runs.Load(), 0)
}

func TestAbsentAgentIsUnreachable(t *testing.T) {
	w := newWorld(t, setup{})
	w.serveWith(agent.Config{ID: "front", AckTimeout: time.Second}, builtin.Relay("back"))
	w.send("front", "go").Fails(t, taskwire.ReasonSubTask)
}

func TestTaskSentBeforeItsAgentStarts(t *testing.T) {
	w := newWorld(t, setup{})
	requests := brokertest.Listen(t, w.Dial(t, brokertest.Tap), w.Namespace.AllRequests()...)
	turn := w.send("back", "go")
	brokertest.Next(t, requests)
	w.counts(turn, w.serve("back", count))
}

// Heartbeats and the sweep share one slow ticker, so one test waits for both.
func TestRunningTasksBeatAndIdleOnesAreLetGo(t *testing.T) {
	var ahead atomic.Int64
	now := func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }
	// So patient a caller asks for nothing, and each status that comes is a heartbeat.
	w := newWorld(t, setup{gateway: identity.Config{Now: now}, calls: caller.Config{SilenceTimeout: time.Hour}})
	g := newGate()
	handlers := map[string]agent.Handler{"run": g.handle, "end": builtin.Echo, "wait": askOnce}
	back := w.serveWith(agent.Config{ID: "back", Now: now}, func(ctx context.Context, task *agent.Task) error {
		return handlers[task.Text()](ctx, task)
	})
	ended, waiting := w.web.Call(alice, "back", "end"), w.web.Call(alice, "back", "wait")
	w.start(ended).Ends(t, a2a.StateCompleted, "end")
	asked := w.start(waiting).Ends(t, a2a.StateInputRequired, "which?")
	replies := w.replies(w.web.Component())
	running := w.send("back", "run")
	brokertest.Next(t, g.entered)

	letGo := func(call caller.Call, after time.Duration) {
		ahead.Store(int64(after))
		brokertest.Until(t, "the task is let go", func() bool {
			err := w.outcome(about(call, a2a.GetTask))
			failure, failed := errors.AsType[*caller.Failure](err)
			return failed && failure.Reason == "task_not_found"
		})
	}
	letGo(ended, 15*time.Minute) // That it ran is kept for longer.
	nextWhere(t, replies, inBody("statusUpdate"))
	w.start(ended).Fails(t, taskwire.ReasonForgotten)
	letGo(waiting, 25*time.Hour)
	w.start(answer(waiting, asked, "wait")).Fails(t, "task_not_found")
	close(g.open)
	running.Ends(t, a2a.StateCompleted, "before after")
	equal(t, "runs", back.runs.Load(), 3)
}
