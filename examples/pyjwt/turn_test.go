package pyjwt_test

import (
	"bytes"
	"context"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/testenv"
	"github.com/trustmesh/trustmesh/trustcard"
)

// withPlanner has the test play planner: with a handler or, given none, by hand.
func withPlanner(t *testing.T, handler agent.Handler) world {
	t.Helper()
	text := strings.NewReplacer(":4222", ":0", ":8080", ":0", "builtin: relay", "external: true",
		"components:", "trust_manager: {clock_skew_tolerance_seconds: 2}\ncomponents:").Replace(meshFile)
	mesh := testenv.Start(t, testenv.Config{MeshFile: text, Agents: []testenv.Agent{{ID: "planner", Handler: handler}}})
	return world{mesh, proctest.Python(t, "jwt", "cryptography")}
}

func TestPyJWTRenewsATokenThatWouldExpire(t *testing.T) {
	t.Parallel()
	w := withPlanner(t, func(ctx context.Context, task *agent.Task) error {
		if !routines.Sleep(ctx, 9*time.Second) { // Past the first token's life, and the skew.
			return ctx.Err()
		}
		_, err := task.Call(ctx, agent.Call{Agent: "whoami", Message: task.Message(), OnEvent: task.Forward})
		return err
	})
	answer := w.run(t, "sign.py", "pygate", "--bound", "--agent", "planner", "--ttl", "6", "who").Output()
	if !strings.Contains(answer, `"sub":"ada"`) {
		t.Errorf("the answer is %s", answer)
	}
}

func TestPyJWTCancelsWithAControlToken(t *testing.T) {
	t.Parallel()
	w := withPlanner(t, func(ctx context.Context, _ *agent.Task) error {
		<-ctx.Done()
		return ctx.Err()
	})
	p := w.run(t, "sign.py", "pygate", "--bound", "--agent", "planner", "--cancel-after", "1", "work")
	if p.Wait() != 1 || !strings.Contains(p.Stderr(), "TASK_STATE_CANCELED") {
		t.Errorf("it said %s", p.Stderr())
	}
}

func TestPyJWTAnnouncesTheEndOfItsTask(t *testing.T) {
	t.Parallel()
	w := withPlanner(t, nil)
	ns, conn := brokertest.Must(trustcard.ParseNamespace(w.Namespace)), w.Dial(t, "planner")
	self, callee := brokertest.Member(trustcard.Agent, "planner").Component, brokertest.Member(trustcard.Agent, "whoami").Component
	planner := brokertest.Must(identity.Join(t.Context(), conn, identity.Config{Namespace: ns, Component: self}))
	defer planner.Close()
	requests, replies := brokertest.Listen(t, conn, ns.Requests(self)...), brokertest.Listen(t, conn, ns.Replies(self)[0])
	gateway := w.run(t, "sign.py", "pygate", "--bound", "--agent", "planner", "--reach", "whoami", "work")
	admitted := make(chan *identity.Request, 1)
	planner.Admit(brokertest.Next(t, requests), func(r *identity.Request, _ *identity.Refusal) { admitted <- r })
	kept := brokertest.Next(t, admitted)
	delegate := func() []byte {
		request := a2ahttp.NewSend(a2a.SendMessage, "who")
		request.Version, request.ID = a2a.V1, "1"
		out := identity.Outgoing{To: callee, Task: kept.NewSubTask(), Body: brokertest.Must(request.Marshal())}
		publish(t, conn, brokertest.Must(planner.SignHop(kept, nil, out)).Message)
		return brokertest.Next(t, replies).Body
	}
	if reply := delegate(); !bytes.Contains(reply, []byte("COMPLETED")) {
		t.Fatalf("while the task runs: %s", reply)
	}
	done := a2a.Response{ID: "1", Event: a2a.Event{Task: &a2a.Task{ID: kept.Task().String(), Status: a2a.Status{State: a2a.StateCompleted}}}}
	publish(t, conn, brokertest.Must(planner.SignReply(kept.Replies(), 0, true, brokertest.Must(done.Marshal(a2a.V1, a2a.SendMessage)))))
	gateway.Output()
	brokertest.Until(t, "the token is refused", func() bool { return bytes.Contains(delegate(), []byte(identity.TaskEnded)) })
}

func TestPyJWTStartsNoWorkUnderAControlToken(t *testing.T) {
	t.Parallel()
	w := start(t)
	ns, conn := brokertest.Must(trustcard.ParseNamespace(w.Namespace)), w.Dial(t, "pygate")
	self, callee := brokertest.Member(trustcard.Gateway, "pygate").Component, brokertest.Member(trustcard.Agent, "pyagent").Component
	gateway := brokertest.Must(identity.Join(t.Context(), conn, identity.Config{Namespace: ns, Component: self}))
	defer gateway.Close()
	w.run(t, "verify.py", "pyagent").Line("trusting pygate")
	replies := brokertest.Listen(t, conn, ns.Replies(self)...)
	for _, c := range []struct {
		method a2a.Method
		terms  identity.Terms
		want   string
	}{
		{a2a.SendMessage, identity.Terms{Replica: identity.AnyReplica}, "Hello, ada"},
		{a2a.SendMessage, identity.Terms{Control: true}, "a control token starts no work"},
		{a2a.SendMessage, identity.Terms{Replica: "k3v9"}, "for another replica"},
		{a2a.CancelTask, identity.Terms{Control: true}, "Task not found"},
	} {
		task, request := trustcard.NewTaskID(), a2ahttp.NewSend(c.method, "work")
		request.Version, request.ID, request.TaskID = a2a.V03, "1", task.String()
		out := identity.Outgoing{To: callee, Task: task, Body: brokertest.Must(request.Marshal()), Terms: c.terms}
		publish(t, conn, brokertest.Must(gateway.SignUser(identity.Claims{Subject: "ada"}, out)).Message)
		if reply := brokertest.Next(t, replies).Body; !bytes.Contains(reply, []byte(c.want)) {
			t.Errorf("%s under %+v: the reply is %s, want %q", c.method, c.terms, reply, c.want)
		}
	}
}

func publish(t *testing.T, conn broker.Conn, m broker.Message) {
	t.Helper()
	if err := conn.Publish(t.Context(), m); err != nil {
		t.Fatal(err)
	}
}
