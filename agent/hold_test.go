package agent_test

import (
	"context"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
)

// sendPlain says hi to the agent back, and asks for the result alone.
func (w *world) sendPlain() callertest.Turn {
	call := w.web.Call(alice, "back", "hi")
	call.Request.Method = a2a.SendMessage
	return w.start(call)
}

func TestAQuickTurnTakesOneReply(t *testing.T) {
	w := newWorld(t, setup{})
	w.serve("back", builtin.Echo)
	replies := w.replies(w.web.Component())
	// On a busy machine a turn may outlast the hold, and is then acknowledged.
	brokertest.Until(t, "a final reply is the first", func() bool {
		equal(t, "the text in events", w.sendPlain().Ends(t, a2a.StateCompleted, "hi").Streamed, "hi")
		return nextWhere(t, replies, onTopic("/response/")).Properties.Get("replySeq") == "0"
	})
}

func TestASlowTurnIsAcknowledgedWithWhatWasHeld(t *testing.T) {
	w, g := newWorld(t, setup{}), newGate()
	back := w.serve("back", g.handle)
	replies := w.replies(w.web.Component())
	turn := w.sendPlain()
	nextWhere(t, replies, inBody("before "))
	close(g.open)
	equal(t, "the text in events", turn.Ends(t, a2a.StateCompleted, "before after").Streamed, "before after")
	equal(t, "runs", back.runs.Load(), 1)
}

func TestHoldingLosesNothing(t *testing.T) {
	piece := strings.Repeat("x", smallMessage/8)
	for name, c := range map[string]struct {
		handler agent.Handler
		state   a2a.State
		text    string
	}{
		"a result past one message": {func(_ context.Context, task *agent.Task) (err error) {
			for i := 0; err == nil && i < 20; i++ {
				err = task.Stream(piece)
			}
			return err
		}, a2a.StateCompleted, strings.Repeat(piece, 20)},
		"a question that leaves no room for the result": {func(_ context.Context, task *agent.Task) error {
			if err := task.Stream(piece); err != nil {
				return err
			}
			return task.AskForInput(strings.Repeat(piece, 7))
		}, a2a.StateInputRequired, piece},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, setup{maxMessageBytes: smallMessage})
			w.serve("back", c.handler)
			equal(t, "the result", w.sendPlain().Ends(t, c.state, "").Task.Text(), c.text)
		})
	}
}

func TestProgressIsNeverHeld(t *testing.T) {
	w := newWorld(t, setup{})
	w.serve("back", func(_ context.Context, task *agent.Task) error { return task.Progress(a2a.Text("half way")) })
	replies := w.replies(w.web.Component())
	w.sendPlain().Ends(t, a2a.StateCompleted, "")
	nextWhere(t, replies, inBody("half way"))
}

func TestALaterTurnsAnswerIsNotHeldBehindALargeResult(t *testing.T) {
	w := newWorld(t, setup{maxMessageBytes: smallMessage})
	piece := strings.Repeat("x", smallMessage/8)
	w.serve("back", func(_ context.Context, task *agent.Task) error {
		if len(task.History()) > 0 {
			return task.Reply("done")
		}
		for range 10 {
			if err := task.Stream(piece); err != nil {
				return err
			}
		}
		return task.AskForInput("go on?")
	})
	for range 5 { // A turn that outlasts the hold shows nothing.
		first := w.web.Call(alice, "back", "hi")
		asked := w.start(first).Ends(t, a2a.StateInputRequired, "go on?")
		next := w.web.Call(alice, "back", "yes")
		next.Task, next.Instance, next.Known = first.Task, asked.Instance, asked.Task.Clone()
		next.Known.Status = a2a.Status{State: a2a.StateSubmitted}
		next.Request.Method, next.Request.Message.TaskID = a2a.SendMessage, first.Task.String()
		w.start(next).Ends(t, a2a.StateCompleted, "done")
	}
}
