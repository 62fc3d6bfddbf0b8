package agent_test

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
)

func TestWhatAReplicaKeeps(t *testing.T) {
	const few, small, plenty, piece = 5, 256 << 10, 1 << 20, 32 << 10
	w := newWorld(t, setup{})
	// keeps runs tasks that each leave a result of some size, and then asks for the first.
	keeps := func(waiting bool, tasks, size, maxTasks, maxMessages int) (refusal error) {
		back := w.serve("back", func(_ context.Context, task *agent.Task) error {
			if err := task.Stream(strings.Repeat("x", size)); err != nil || !waiting {
				return err
			}
			return task.AskForInput("?")
		})
		defer back.Close()
		back.Shrink(maxTasks, small, maxMessages)
		first := w.web.Call(alice, "back", "hi")
		refusal = w.outcome(first)
		for range tasks - 1 {
			refusal = cmp.Or(w.outcome(w.web.Call(alice, "back", "hi")), refusal)
		}
		return cmp.Or(refusal, w.outcome(about(first, a2a.GetTask)))
	}
	count := func(waiting bool) func(*testing.T, int) error {
		return func(_ *testing.T, n int) error { return keeps(waiting, n, 1, few, plenty) }
	}
	size := func(waiting bool) func(*testing.T, int) error {
		return func(_ *testing.T, n int) error { return keeps(waiting, n/piece, piece, plenty, plenty) }
	}
	limittest.Run(t, nil,
		limittest.Limit{What: "Tasks waiting for input at one replica", Set: few, Default: "agent/limits.go maxWaiting", Try: count(true)},
		limittest.Limit{What: "Size of the tasks waiting for input", Set: small, Slack: piece, Default: "agent/limits.go maxWaitingBytes", Try: size(true)},
		limittest.Limit{What: "Ended tasks that one replica keeps", Set: few, Default: "agent/limits.go maxEnded", Try: count(false)},
		limittest.Limit{What: "Size of the ended tasks", Set: small, Slack: piece, Default: "agent/limits.go maxEndedBytes", Try: size(false)},
		limittest.Limit{What: "Messages that one replica remembers having run", Set: few, Default: "agent/limits.go maxRemembered", Try: func(_ *testing.T, n int) error {
			return keeps(false, n, 1, plenty, few)
		}},
	)
}

func TestTheFollowersOfATask(t *testing.T) {
	w := newWorld(t, setup{})
	replies := w.replies(w.web.Component())
	limittest.Run(t, nil, limittest.Limit{What: "Callers following one task", Refusal: "were told", Try: func(t *testing.T, n int) error {
		g := newGate()
		defer w.serve("back", g.handle).Close()
		call := w.web.Call(alice, "back", "go")
		turn := w.start(call)
		brokertest.Next(t, g.entered)
		// Unlike the gateways' client, these do not ask again.
		ask := func(method a2a.Method, id string) {
			body := brokertest.Must(a2a.Request{Version: a2a.V1, ID: a2a.StringID(id), Method: method, TaskID: call.Task.String()}.Marshal())
			signed := brokertest.Must(call.Sign(identity.Outgoing{To: call.Agent, Task: call.Task, ReplyKey: identity.NewReplyKey(), Body: body}))
			equal(t, "the error of sending", w.web.Conn().Publish(t.Context(), signed.Message), nil)
		}
		for i := 1; i < n; i++ {
			id := fmt.Sprint("follower ", i, " of ", n)
			ask(a2a.SubscribeToTask, id)
			nextWhere(t, replies, inBody(id))
		}
		close(g.open)
		turn.Ends(t, a2a.StateCompleted, "")
		ask(a2a.GetTask, "after the end")
		told := 1
		for m := brokertest.Next(t, replies); !inBody("after the end")(m); m = brokertest.Next(t, replies) {
			if onTopic("/response/")(m) && inBody("follower ")(m) {
				told++
			}
		}
		if told < n {
			return fmt.Errorf("%d were told of the end", told)
		}
		return nil
	}})
}
