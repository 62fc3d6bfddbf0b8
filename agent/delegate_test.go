package agent_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

var baseForm = setup{gateway: identity.Config{Settings: identity.Settings{BaseForm: true}}}

func whoIs(t *testing.T, turn callertest.Turn) (who builtin.Identity) {
	t.Helper()
	if err := json.Unmarshal([]byte(turn.Ends(t, a2a.StateCompleted, "").Task.Text()), &who); err != nil {
		t.Fatal(err)
	}
	return who
}

func TestDelegationCarriesTheUserAndTheChain(t *testing.T) {
	w := newWorld(t, setup{})
	w.serve("front", builtin.Relay("middle"))
	w.serve("middle", builtin.Relay("back"))
	w.serve("back", builtin.WhoAmI)
	user := alice
	user.Name, user.Email, user.Roles = "Alice", "a@acme.test", []string{"ops"}
	call := w.web.Call(user, "front", "who")
	who := whoIs(t, w.start(call))
	equal(t, "the sub-task has the task's id", who.TaskID == call.Task.String(), false)
	who.TaskID = "-"
	equal(t, "user", fmt.Sprint(who), "{alice Alice a@acme.test [ops] [*] web - [front middle] false}")

	call = w.web.Call(bob, "back", "who")
	w.start(call).Ends(t, a2a.StateCompleted,
		`{"sub":"bob","name":"bob","email":"","roles":[],"scopes":["*"],"issuer":"web","task_id":"`+call.Task.String()+`","chain":[]}`)
}

func TestDelegationNarrowsScopes(t *testing.T) {
	w := newWorld(t, setup{})
	w.serve("back", builtin.WhoAmI)
	w.serve("front", func(ctx context.Context, task *agent.Task) error {
		_, err := task.Call(ctx, agent.Call{Agent: "back", Message: task.Message(), Scopes: strings.Fields(task.Text()), OnEvent: task.Forward})
		return err
	})
	user := alice
	user.Scopes = []string{"agent:*:delegate", "mail:read"}
	equal(t, "scopes", fmt.Sprint(whoIs(t, w.start(w.web.Call(user, "front", "agent:back:delegate"))).Scopes), "[agent:back:delegate]")
	w.start(w.web.Call(user, "front", " ")).Fails(t, string(identity.MissingScope))
	w.start(w.web.Call(user, "front", "mail:*")).Ends(t, a2a.StateFailed, "can only narrow")
}

func TestLoopEndsAtTheHopLimit(t *testing.T) {
	w := newWorld(t, setup{})
	loop := w.serve("loop", builtin.Relay("loop"))
	w.send("loop", "go").Fails(t, string(identity.TooLarge))
	equal(t, "runs", loop.runs.Load(), 11)
}

func TestCalleeOutsideCallsIsNotAllowed(t *testing.T) {
	w := newWorld(t, setup{})
	front := w.serve("front", builtin.Echo)
	w.serve("back", builtin.Relay("front"))
	w.send("back", "go").Fails(t, taskwire.ReasonNotAllowed)
	equal(t, "runs", front.runs.Load(), 0)
}

func TestCancelCascades(t *testing.T) {
	for name, s := range map[string]setup{"bound": {}, "base form": baseForm} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, s)
			g := newGate()
			w.serve("front", builtin.Relay("middle"))
			w.serve("middle", builtin.Relay("back"))
			w.serve("back", g.handle)
			turn := w.send("front", "go")
			brokertest.Next(t, g.entered)
			turn.Cancel()
			turn.Ends(t, a2a.StateCanceled, "")
			g.wantCancelled(t)
		})
	}
}

func TestCancelReachesWaitingSubTasksAfterTheirTokenExpired(t *testing.T) {
	var ahead atomic.Int64
	now := func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }
	trust := identity.Settings{TokenTTL: time.Minute, CardInterval: 30 * time.Minute}
	w := newWorld(t, setup{gateway: identity.Config{Now: now, Settings: trust}})
	w.serveWith(agent.Config{ID: "front", Now: now, Trust: trust}, builtin.Relay("middle"))
	w.serveWith(agent.Config{ID: "middle", Now: now, Trust: trust}, builtin.Relay("back"))
	w.serveWith(agent.Config{ID: "back", Now: now, Trust: trust}, askOnce)
	replies := w.replies(callertest.Agent("middle"))
	call := w.web.Call(alice, "front", "go")
	w.start(call).Ends(t, a2a.StateInputRequired, "which?")
	ahead.Store(int64(10 * time.Minute))
	w.start(about(call, a2a.CancelTask)).Ends(t, a2a.StateCanceled, "")
	nextWhere(t, replies, inBody("CANCELED"))
}

func TestSubTaskLeftAsItAsksIsCancelled(t *testing.T) {
	w := newWorld(t, setup{})
	w.serve("back", askOnce)
	w.serve("front", func(ctx context.Context, task *agent.Task) error {
		_, err := task.Call(ctx, agent.Call{Agent: "back", Message: task.Message(), OnEvent: func(event a2a.Event) error {
			if event.Status != nil && event.Status.Status.State.Waiting() {
				return errors.New("no questions")
			}
			return nil
		}})
		return err
	})
	replies := w.replies(callertest.Agent("front"))
	w.send("front", "go").Ends(t, a2a.StateFailed, "no questions")
	nextWhere(t, replies, inBody("CANCELED"))
}

func TestTurnsPassThroughRelays(t *testing.T) {
	for name, s := range map[string]setup{"bound": {}, "base form": baseForm} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, s)
			w.serve("front", builtin.Relay("middle"))
			w.serve("middle", builtin.Relay("back"))
			w.serve("back", func(ctx context.Context, task *agent.Task) error {
				if err := task.Stream("thinking "); err != nil {
					return err
				}
				return askOnce(ctx, task)
			})
			call := w.web.Call(alice, "front", "hi")
			next := answer(call, w.start(call).Ends(t, a2a.StateInputRequired, "which?"), "this")
			next.Request.Message.TaskID = call.Task.String()
			o := w.start(next).Ends(t, a2a.StateCompleted, "thinking \nthinking hi|which?|this")
			equal(t, "streamed in the second turn", o.Streamed, "thinking hi|which?|this")
		})
	}
}

func TestSubTaskStillWaitsAfterItsAnswerIsRefused(t *testing.T) {
	w := newWorld(t, setup{})
	w.serve("back", askOnce)
	w.serve("front", func(ctx context.Context, task *agent.Task) error {
		asked, err := task.Delegate(ctx, "back", a2a.Text("hi"))
		if err != nil {
			return err
		}
		reply := agent.Call{Agent: "back", Message: a2a.Message{TaskID: asked.ID, Parts: []a2a.Part{a2a.Text("this")}}, Scopes: []string{}, OnEvent: task.Forward}
		if _, err := task.Call(ctx, reply); err == nil {
			return errors.New("an answer without scopes was taken")
		}
		reply.Scopes = nil
		_, err = task.Call(ctx, reply)
		return err
	})
	w.send("front", "go").Ends(t, a2a.StateCompleted, "hi|which?|this")
}

func TestBaseFormTokenPassesAlongAChain(t *testing.T) {
	w := newWorld(t, baseForm)
	w.serve("front", builtin.Relay("middle"))
	w.serve("middle", builtin.Relay("back"))
	w.serve("back", builtin.WhoAmI)
	call := w.web.Call(alice, "front", "who")
	equal(t, "user", fmt.Sprint(whoIs(t, w.start(call))), "{alice alice  [] [*] web "+call.Task.String()+" [] false}")
}

func TestBaseFormDelegationsAtOnceStayApart(t *testing.T) {
	w := newWorld(t, baseForm)
	g := newGate()
	w.serve("back", func(ctx context.Context, task *agent.Task) error {
		return errors.Join(task.Stream(task.Text()), g.handle(ctx, task))
	})
	results := make(chan string, 2)
	dropped, drop := context.WithCancel(t.Context())
	defer drop()
	w.serve("front", func(ctx context.Context, task *agent.Task) error {
		for text, ctx := range map[string]context.Context{"kept ": ctx, "dropped ": dropped} {
			go func() {
				result, err := task.Delegate(ctx, "back", a2a.Text(text))
				if err != nil {
					results <- err.Error()
					return
				}
				results <- result.Text()
			}()
		}
		return task.Reply(<-results + ", " + <-results)
	})
	turn := w.send("front", "go")
	brokertest.Next(t, g.entered)
	brokertest.Next(t, g.entered)
	drop()
	g.wantCancelled(t)
	close(g.open)
	turn.Ends(t, a2a.StateCompleted, "context canceled, kept before after")
}

func TestBaseFormSubTasksThatWaitStayApart(t *testing.T) {
	w := newWorld(t, baseForm)
	w.serve("back", askOnce)
	w.serve("front", func(ctx context.Context, task *agent.Task) error {
		for _, text := range []string{"one", "two", "three"} {
			if _, err := task.Delegate(ctx, "back", a2a.Text(text)); err != nil {
				return err
			}
		}
		message := a2a.Message{TaskID: task.WaitingSubTasks()[0].ID, Parts: []a2a.Part{a2a.Text("this")}}
		_, err := task.Call(ctx, agent.Call{Agent: "back", Message: message, OnEvent: task.Forward})
		return err
	})
	replies := w.replies(callertest.Agent("front"))
	w.send("front", "go").Ends(t, a2a.StateCompleted, "one|which?|this")
	nextWhere(t, replies, inBody("CANCELED"))
	nextWhere(t, replies, inBody("CANCELED"))
}

func TestAgentReadsAnotherAgentsCard(t *testing.T) {
	w := newWorld(t, setup{})
	w.serveWith(agent.Config{ID: "back", Card: a2a.AgentCard{Description: "Finds invoices"}}, builtin.Echo)
	front := w.serve("front", builtin.Echo)
	brokertest.Until(t, "the card comes", func() bool {
		card, err := front.Card(t.Context(), "back")
		return err == nil && card.Name == "back" && card.Description == "Finds invoices"
	})
}

func TestRotationAndANewGatewayFailNoTask(t *testing.T) {
	rings := map[string]*trustcard.KeyRing{}
	for _, id := range []string{"web", "front", "back"} {
		rings[id] = brokertest.Must(trustcard.EphemeralKeyRing())
	}
	w := newWorld(t, setup{gateway: identity.Config{Keys: rings["web"]}})
	entered, rotated := make(chan struct{}), make(chan struct{})
	front := w.serveWith(agent.Config{ID: "front", Keys: rings["front"]}, func(ctx context.Context, task *agent.Task) error {
		if task.Text() == "old token" {
			close(entered)
			select {
			case <-rotated:
			case <-ctx.Done():
			}
		}
		return builtin.Relay("back")(ctx, task)
	})
	back := w.serveWith(agent.Config{ID: "back", Keys: rings["back"]}, builtin.Echo)
	early := w.send("front", "old token")
	brokertest.Next(t, entered)

	next := map[*trustcard.KeyRing]string{}
	for _, ring := range rings {
		next[ring] = brokertest.Must(ring.Rotate(time.Now()))
	}
	brokertest.Until(t, "every component signs with its new key", func() bool {
		maps.DeleteFunc(next, func(ring *trustcard.KeyRing, kid string) bool { return ring.Current().ID() == kid })
		w.send("front", "hi").Ends(t, a2a.StateCompleted, "hi")
		return len(next) == 0
	})
	close(rotated)
	early.Ends(t, a2a.StateCompleted, "old token")

	chat := w.chat()
	chat.Start(t, chat.Call(bob, "front", "new")).Ends(t, a2a.StateCompleted, "new")
	equal(t, "refusals", fmt.Sprint(front.Refusals(), back.Refusals()), "map[] map[]")
}
