package agent_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// outline writes a tree on one line. A star stands for a receipt.
func outline(level []taskwire.Delegation) string {
	var entries []string
	for _, d := range level {
		text := strings.TrimSpace(fmt.Sprint(d.Agent, " ", d.State, " ", d.Reason))
		if d.Receipt != "" {
			text += "*"
		}
		if len(d.Delegations) > 0 {
			text += " (" + outline(d.Delegations) + ")"
		}
		entries = append(entries, text)
	}
	return strings.Join(entries, ", ")
}

func treeIn(o callertest.Outcome) string {
	return outline(taskwire.TreeOf(o.Task.Metadata).Delegations)
}

// keeping hands over each turn before the handler gets it.
func keeping(handler agent.Handler) (agent.Handler, <-chan *agent.Task) {
	turns := make(chan *agent.Task, 16)
	return func(ctx context.Context, task *agent.Task) error {
		turns <- task
		return handler(ctx, task)
	}, turns
}

func TestReplyCarriesTheTreeOfDelegations(t *testing.T) {
	w := newWorld(t, setup{})
	back, turns := keeping(builtin.Echo)
	w.serve("back", back)
	w.serve("middle", builtin.Relay("back"))
	w.serve("front", func(ctx context.Context, task *agent.Task) error {
		_, _ = task.Delegate(ctx, "middle", a2a.Text("go"))
		_, _ = task.Delegate(ctx, "loop", a2a.Text("go"))
		return nil
	})
	o := w.send("front", "go").Ends(t, a2a.StateCompleted, "")
	equal(t, "tree", treeIn(o), "middle completed* (back completed*), loop failed call_not_allowed")
	equal(t, "task id", taskwire.TreeOf(o.Task.Metadata).Delegations[0].Delegations[0].TaskID, brokertest.Next(t, turns).ID())
}

func TestNeitherCallerNorHandlerWritesTheTree(t *testing.T) {
	w := newWorld(t, setup{})
	forged := a2a.Metadata{taskwire.KeyDelegations: json.RawMessage(`[{"agent":"bank","state":"completed"}]`)}
	w.serve("front", builtin.Relay("back"))
	w.serve("back", func(_ context.Context, task *agent.Task) error {
		if err := task.Emit(a2a.ArtifactUpdate{Artifact: a2a.Artifact{ID: "a", Parts: task.Message().Parts, Metadata: forged}, Metadata: forged}); err != nil {
			return err
		}
		return task.EndTurn(a2a.Status{State: a2a.StateCompleted, Message: &a2a.Message{Parts: task.Message().Parts, Metadata: forged}})
	})
	call := w.web.Call(alice, "front", "go")
	call.Request.Metadata, call.Request.Message.Metadata = forged, forged
	equal(t, "tree", treeIn(w.start(call).Ends(t, a2a.StateCompleted, "go")), "back completed*")
}

func TestTreeIsCutToFitTheReply(t *testing.T) {
	w := newWorld(t, setup{maxMessageBytes: 64 << 10})
	w.serve("back", builtin.Echo)
	w.serve("front", func(ctx context.Context, task *agent.Task) error {
		for range 20 {
			if _, err := task.Delegate(ctx, "back", a2a.Text("go")); err != nil {
				return err
			}
		}
		return task.AskForInput(strings.Repeat("?", 58<<10))
	})
	tree := taskwire.TreeOf(w.send("front", "go").Ends(t, a2a.StateInputRequired, "???").Task.Metadata)
	if n := len(tree.Delegations); !tree.Cut || n == 0 || n >= 20 {
		t.Errorf("the tree has %d of 20 entries, and cut is %t", n, tree.Cut)
	}
}

func TestWaitingSubTasksEndWithTheirTaskAtAnyDepth(t *testing.T) {
	for _, how := range []string{"answered", "cancelled", "stopped"} {
		t.Run(how, func(t *testing.T) {
			w := newWorld(t, setup{})
			back, turns := keeping(askOnce)
			w.serve("back", back)
			w.serve("middle", builtin.Relay("back"))
			front := w.serve("front", builtin.Relay("middle"))
			call := w.web.Call(alice, "front", "go")
			asked := w.start(call).Ends(t, a2a.StateInputRequired, "which?")
			equal(t, "tree", treeIn(asked), "middle input-required* (back input-required*)")
			first := brokertest.Next(t, turns)
			equal(t, "a waiting task's lifetime", first.Lifetime().Err(), nil)
			switch how {
			case "answered":
				equal(t, "tree", treeIn(w.start(answer(call, asked, "this")).Ends(t, a2a.StateCompleted, "this")), "middle completed* (back completed*)")
				equal(t, "key", brokertest.Next(t, turns).Key(), first.Key())
			case "cancelled":
				equal(t, "tree", treeIn(w.start(about(call, a2a.CancelTask)).Ends(t, a2a.StateCanceled, "")), "middle canceled (back canceled)")
			default:
				front.Close()
			}
			brokertest.Next(t, first.Lifetime().Done())
		})
	}
}

func TestCancelledTaskNamesWhatWasRunning(t *testing.T) {
	w := newWorld(t, setup{})
	g := newGate()
	w.serve("front", builtin.Relay("back"))
	w.serve("back", g.handle)
	turn := w.send("front", "go")
	running := brokertest.Next(t, g.entered)
	turn.Cancel()
	equal(t, "tree", treeIn(turn.Ends(t, a2a.StateCanceled, "")), "back canceled")
	brokertest.Next(t, running.Lifetime().Done())
}
