package agent_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestAgentStartedAfterTheGatewayServesItsFirstTask(t *testing.T) {
	w := newWorld(t, setup{})
	back := w.serve("back", builtin.Echo)
	call := w.web.Call(alice, "back", "héllo")
	call.Request.Message.Parts = append(call.Request.Message.Parts, a2a.Data(json.RawMessage(`{"n":1}`)), a2a.File("f", "image/png", []byte{0, 255}))
	o := w.start(call).Ends(t, a2a.StateCompleted, "héllo")
	equal(t, "parts", taskwire.Digest(o.Task.Artifacts), taskwire.Digest([]a2a.Artifact{{ID: "answer", Parts: call.Request.Message.Parts}}))
	equal(t, "has a receipt", o.Receipt != "", true)
	equal(t, "refusals", len(back.Refusals()), 0)
}

func TestStreamKeepsItsOrder(t *testing.T) {
	w := newWorld(t, setup{})
	var chunks []string
	for i := range 300 {
		chunks = append(chunks, fmt.Sprint(i, " "))
	}
	w.serve("front", builtin.Relay("back"))
	w.serve("back", func(_ context.Context, task *agent.Task) (err error) {
		for _, chunk := range chunks {
			err = errors.Join(err, task.Stream(chunk))
		}
		return err
	})
	want := strings.Join(chunks, "")
	for _, id := range []string{"back", "front"} {
		equal(t, "streamed by "+id, w.send(id, "go").Ends(t, a2a.StateCompleted, want).Streamed, want)
	}
}

func TestProgressReachesTheCallerThroughARelay(t *testing.T) {
	w := newWorld(t, setup{})
	g := newGate()
	w.serve("front", builtin.Relay("back"))
	w.serve("back", g.handle)
	replies := w.replies(w.web.Component())
	turn := w.send("front", "go")
	task := brokertest.Next(t, g.entered)
	equal(t, "progress", task.Progress(a2a.Text("halfway")), nil)
	nextWhere(t, replies, inBody("halfway"))
	close(g.open)
	equal(t, "result", turn.Ends(t, a2a.StateCompleted, "").Task.Text(), "before after")
	equal(t, "a reply after the end fails", errors.Is(task.Reply("late"), context.Canceled), true)
}

func TestHandlerFailsOnlyItsTask(t *testing.T) {
	w := newWorld(t, setup{})
	g := newGate()
	back := w.serve("back", func(ctx context.Context, task *agent.Task) error {
		switch task.Text() {
		case "panic":
			panic("secret")
		case "exit":
			runtime.Goexit()
		case "error":
			return errors.New("no such invoice")
		case "bad data":
			return task.ReplyParts(a2a.Data(json.RawMessage(`{`)))
		case "reject":
			return task.EndTurn(a2a.Status{State: a2a.StateRejected})
		}
		return g.handle(ctx, task)
	})
	bystander := w.send("back", "wait")
	brokertest.Next(t, g.entered)
	o := w.send("back", "panic").Fails(t, taskwire.ReasonPanic)
	equal(t, "the caller sees the panic's value", strings.Contains(o.Task.Text(), "secret"), false)
	back.log.Await(t, "a handler panicked", "")
	w.send("back", "exit").Fails(t, taskwire.ReasonPanic)
	w.send("back", "error").Ends(t, a2a.StateFailed, "no such invoice")
	w.send("back", "bad data").Ends(t, a2a.StateFailed, "valid JSON")
	w.send("back", "reject").Ends(t, a2a.StateRejected, "")
	close(g.open)
	bystander.Ends(t, a2a.StateCompleted, "before after")
}

func TestFullAgentSaysSo(t *testing.T) {
	w := newWorld(t, setup{})
	g := newGate()
	back := w.serveWith(agent.Config{ID: "back", MaxConcurrent: 2}, g.handle)
	first, second := w.send("back", "1"), w.send("back", "2")
	brokertest.Next(t, g.entered)
	brokertest.Next(t, g.entered)
	w.send("back", "3").Fails(t, taskwire.ReasonFull)
	equal(t, "runs", back.runs.Load(), 2)
	close(g.open)
	first.Ends(t, a2a.StateCompleted, "after")
	second.Ends(t, a2a.StateCompleted, "after")
	w.send("back", "4").Ends(t, a2a.StateCompleted, "after")
}

func TestReplicasShareTasksAndKeepTheirOwnTurns(t *testing.T) {
	w := newWorld(t, setup{})
	one, two := w.serve("back", askOnce), w.serve("back", askOnce)
	for i := 0; i < 8 || one.runs.Load() == 0 || two.runs.Load() == 0; i++ {
		if i == 100 {
			t.Fatal("one replica got every task")
		}
		call := w.web.Call(alice, "back", "hi")
		asked := w.start(call).Ends(t, a2a.StateInputRequired, "which?")
		w.start(answer(call, asked, "this")).Ends(t, a2a.StateCompleted, "hi|which?|this")
	}
}

func TestEndedTaskTakesNoFurtherMessage(t *testing.T) {
	w := newWorld(t, setup{})
	back := w.serve("back", builtin.Echo)
	call := w.web.Call(alice, "back", "hi")
	done := w.start(call).Ends(t, a2a.StateCompleted, "hi")
	w.start(answer(call, done, "more")).Fails(t, "refused")
	w.start(about(call, a2a.CancelTask)).Fails(t, "task_not_cancelable")
	w.start(call).Ends(t, a2a.StateCompleted, "hi")
	equal(t, "runs", back.runs.Load(), 1)
}

func TestOthersCanGetAndFollowARunningTask(t *testing.T) {
	for name, trust := range map[string]identity.Settings{"bound": {}, "base form": {BaseForm: true}, "trust off": {Disabled: true}} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, setup{gateway: identity.Config{Settings: trust}})
			g := newGate()
			w.serveWith(agent.Config{ID: "back", Trust: trust}, g.handle)
			call := w.web.Call(alice, "back", "go")
			turn := w.start(call)
			brokertest.Next(t, g.entered)
			w.start(about(call, a2a.GetTask)).Ends(t, a2a.StateWorking, "before ")
			follower := w.start(about(call, a2a.SubscribeToTask))
			close(g.open)
			turn.Ends(t, a2a.StateCompleted, "before after")
			equal(t, "followed", follower.Ends(t, a2a.StateCompleted, "").Streamed, "before after")
		})
	}
}

func TestTokenExpiryEndsATask(t *testing.T) {
	w := newWorld(t, setup{gateway: identity.Config{Settings: identity.Settings{TokenTTL: time.Second}}})
	g := newGate()
	w.serveWith(agent.Config{ID: "back", Trust: identity.Settings{ClockSkew: 3 * time.Second}}, g.handle)
	turn := w.send("back", "go")
	g.wantCancelled(t)
	turn.Fails(t, string(identity.Expired))
}

func TestCloseDrains(t *testing.T) {
	w := newWorld(t, setup{calls: caller.Config{AckTimeout: 3 * time.Second}})
	g := newGate()
	old := w.serveWith(agent.Config{ID: "back", DrainTimeout: time.Minute}, func(ctx context.Context, task *agent.Task) error {
		if task.Text() == "probe" {
			return task.Reply("old")
		}
		return g.handle(ctx, task)
	})
	finishes, cancelled := w.send("back", "1"), w.send("back", "2")
	brokertest.Next(t, g.entered)
	brokertest.Next(t, g.entered)
	closed := make(chan struct{})
	go func() { old.Close(); close(closed) }()
	brokertest.Until(t, "the agent takes no new task", func() bool {
		err := w.outcome(w.web.Call(alice, "back", "probe"))
		return err != nil
	})
	cancelled.Cancel()
	cancelled.Ends(t, a2a.StateCanceled, "")
	close(g.open)
	finishes.Ends(t, a2a.StateCompleted, "before after")
	brokertest.Next(t, closed)
}

func TestCloseFailsWhatDoesNotDrain(t *testing.T) {
	w := newWorld(t, setup{})
	g := newGate()
	front := w.serveWith(agent.Config{ID: "front", DrainTimeout: time.Millisecond}, builtin.Relay("back"))
	w.serve("back", g.handle)
	turn := w.send("front", "go")
	brokertest.Next(t, g.entered)
	front.Close()
	turn.Fails(t, taskwire.ReasonStopped)
	g.wantCancelled(t)
	equal(t, "starting again fails", front.Start(t.Context(), builtin.Echo) != nil, true)
}

func TestTasksAndContextsAreKeyedByUserAndCaller(t *testing.T) {
	w := newWorld(t, setup{})
	chat := w.chat()
	w.serve("back", func(_ context.Context, task *agent.Task) error {
		return task.Reply(task.ContextKey() + " " + task.IdempotencyKey())
	})
	w.serve("front", func(ctx context.Context, task *agent.Task) error {
		_, err := task.Call(ctx, agent.Call{Agent: "back", Message: task.Message(), OnEvent: task.Forward})
		return err
	})
	first := w.web.Call(alice, "back", "hi")
	first.Request.Message.ContextID = "shared"
	keys := func(g *callertest.Gateway, user identity.Claims, agentID string, sameTask bool) []string {
		call := g.Call(user, agentID, "")
		if call.Request = first.Request; sameTask {
			call.Task = first.Task
		}
		return strings.Fields(g.Start(t, call).Ends(t, a2a.StateCompleted, " ").Task.Text())
	}
	own := keys(w.web, alice, "back", true)
	namesake := alice
	namesake.IdP = "other"
	for name, other := range map[string][]string{
		"another user": keys(w.web, bob, "back", true), "another provider": keys(w.web, namesake, "back", true), "another caller": keys(w.web, alice, "front", true),
	} {
		equal(t, name+" shares a key", own[0] == other[0] || own[1] == other[1], false)
	}
	later := keys(chat, alice, "back", false)
	equal(t, "the context through another gateway", later[0], own[0])
	equal(t, "another task shares the idempotency key", later[1] == own[1], false)
}

func TestGatewayCancelsAnotherUsersTaskButNotAnAgents(t *testing.T) {
	w := newWorld(t, setup{})
	chat := w.chat()
	g := newGate()
	w.serve("front", builtin.Relay("back"))
	w.serve("back", g.handle)
	call := w.web.Call(alice, "front", "go")
	turn := w.start(call)
	sub := about(chat.Call(alice, "back", ""), a2a.CancelTask)
	sub.Task = brokertest.Must(trustcard.ParseTaskID(brokertest.Next(t, g.entered).ID()))
	chat.Start(t, sub).Fails(t, "task_not_found")

	cancel := about(chat.Call(bob, "front", ""), a2a.CancelTask)
	cancel.Task = call.Task
	chat.Start(t, cancel).Ends(t, a2a.StateCanceled, "")
	turn.Ends(t, a2a.StateCanceled, "")
	g.wantCancelled(t)
}

func TestTrustDisabled(t *testing.T) {
	off := identity.Settings{Disabled: true}
	w := newWorld(t, setup{gateway: identity.Config{Settings: off}})
	w.serveWith(agent.Config{ID: "front", Trust: off}, builtin.Relay("back"))
	back := w.serveWith(agent.Config{ID: "back", Trust: off}, builtin.WhoAmI)
	who := whoIs(t, w.send("front", "who"))
	equal(t, "user", who.Subject, "alice")
	equal(t, "unverified", who.Unverified, true)
	back.log.Await(t, "trust is turned off", "")
}

func TestConnectRefusesBadConfiguration(t *testing.T) {
	w := newWorld(t, setup{})
	for want, cfg := range map[string]agent.Config{
		"namespace": {ID: "back"}, "a/b": {Namespace: brokertest.Namespace, ID: "a/b"},
		"negative": {Namespace: brokertest.Namespace, ID: "back", MaxConcurrent: -1},
	} {
		if _, err := agent.Connect(t.Context(), w.Dial(t, "back"), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestServeEndsWithItsContext(t *testing.T) {
	w := newWorld(t, setup{})
	mesh := brokertest.Must(agent.Connect(t.Context(), w.Dial(t, "back"), agent.Config{Namespace: brokertest.Namespace, ID: "back"}))
	ctx, stop := context.WithCancel(t.Context())
	served := make(chan error, 1)
	go func() { served <- mesh.Serve(ctx, builtin.Echo) }()
	w.send("back", "hi").Ends(t, a2a.StateCompleted, "hi")
	stop()
	equal(t, "error", brokertest.Next(t, served), nil)
	equal(t, "serving again fails", mesh.Serve(t.Context(), builtin.Echo) != nil, true)
}
