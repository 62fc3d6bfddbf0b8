package authority_test

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

// Rogues send no heartbeat, and their tasks must not end for that.
const endedMesh = `agent: {silence_timeout_seconds: 120}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"} # main
  - {type: iam, id: iam} # main
  - {type: hub, id: hub} # main
  - {type: node, id: tools, groups: [data], config_file: node.yaml} # main
  - {type: agent, id: worker, upstream: BACKEND} # main
  - {type: agent, id: planner, upstream: BACKEND, calls: [helper, worker]} # main
  - {type: agent, id: relay, builtin: relay, calls: [loner]} # main
  - {type: agent, id: loner, upstream: BACKEND} # main
  - {type: agent, id: keeper, external: true, calls: [worker, hub]}
  - {type: agent, id: helper, external: true, calls: [worker, hub]}
  - {type: agent, id: deaf, external: true, calls: [hub]}
`

func TestEndedTurns(t *testing.T) {
	onEachBroker(t, endedMesh, func(m *mesh) {
		m.run("a finished task's token is refused", finishedTaskIsRefused)
		m.run("a finished sub-task's hop is refused while the root runs", finishedSubTaskIsRefused)
		m.run("a node ends open calls and refuses a kept Biscuit", keptBiscuitIsRefused)
		m.run("an agent that calls nobody causes no notice", lonerCausesNoNotice)
	})
}

// wantRefusedOnceFinished has a rogue use the token of its task, finish the task and try again.
func (r *rogue) wantRefusedOnceFinished(from client) {
	r.t.Helper()
	id, request := r.take(from)
	delegation, exchange := r.delegation(request, "worker"), r.exchange(request)
	r.want(served, delegation, exchange)

	end := time.Now()
	r.answer(request, a2a.StateCompleted, true)
	r.awaitEnded("an agent", end, delegation)
	r.awaitEnded("the hub", end, exchange)
	r.wantState(from.awaitEnd(id), a2a.StateCompleted, "")
}

func finishedTaskIsRefused(m *mesh) { m.rogue("keeper").wantRefusedOnceFinished(m.admin("keeper")) }

func finishedSubTaskIsRefused(m *mesh) {
	r, admin := m.rogue("helper"), m.admin("planner")
	id, root := admin.hold()
	r.wantRefusedOnceFinished(m.under(root, "helper"))

	m.under(root, "worker").wantServed()
	root.finish()
	m.wantState(admin.awaitEnd(id), a2a.StateCompleted, "")
}

// The agent hears nothing of the end, so its handler goes on, and only the node can stop its calls.
func keptBiscuitIsRefused(m *mesh) {
	tools := brokertest.Must(bridge.NewClient(bridge.Config{}))
	m.t.Cleanup(func() { _ = tools.Close() })
	conn, tasks := &lossyConn{Conn: m.dial("deaf")}, make(chan *agent.Task, 1)
	m.serve("deaf", conn, func(ctx context.Context, task *agent.Task) error {
		tasks <- task
		<-ctx.Done()
		return ctx.Err()
	})
	admin := m.admin("deaf")
	id := admin.start("anything")
	task := brokertest.Next(m.t, tasks)
	call := func(text string) error {
		response, err := tools.HTTP(task).Get("inference://model/" + text)
		if err != nil {
			return err
		}
		return response.Body.Close()
	}
	brokertest.Until(m.t, "the node serves a call", func() bool { return call(unique("quick")) == nil })
	held, ended := unique("hold"), make(chan time.Time, 1)
	go func() {
		_ = call(held) // The backend tells how it ended.
		ended <- time.Now()
	}()
	open := m.awaitWork(held)

	conn.deaf.Store(true)
	end := time.Now()
	admin.cancel(id)
	brokertest.Next(m.t, open.stopped)
	m.t.Logf("measured: the open call ended after %s", brokertest.Next(m.t, ended).Sub(end).Round(time.Millisecond))

	text := unique("quick")
	if err := call(text); !errors.Is(err, policy.ErrDenied) || !strings.Contains(err.Error(), "revoked") {
		m.t.Errorf("a call with the kept Biscuit got %v, want the node to say that it is revoked", err)
	}
	m.wantRuns(text, 0)
	if err := context.Cause(task.Context()); err != nil {
		m.t.Errorf("the agent stopped by itself: %v", err)
	}
}

func lonerCausesNoNotice(m *mesh) {
	ns, toLoner, toRelay := m.file.Namespace, m.tap("loner"), m.tap("relay")
	toHub := brokertest.Listen(m.t, m.dial("hub"), ns.Sync(m.name("hub")).Filter())
	m.admin("loner").wantServed()
	unannounced := []byte(claimsOf(m.nextRequest(toLoner)).Turn)
	check := func(message broker.Message) {
		if bytes.Contains(message.Body, unannounced) {
			m.t.Errorf("the turn's end was announced on %s", message.Topic)
		}
	}

	// A later turn that could reach the agent is announced, so the first one's notice would have come by then.
	m.admin("relay").wantServed()
	announced := []byte(claimsOf(m.nextRequest(toRelay)).Turn)
	for heard := false; !heard; {
		message := brokertest.Next(m.t, toLoner)
		check(message)
		heard = bytes.Contains(message.Body, announced)
	}
	for _, tap := range []<-chan broker.Message{toLoner, toRelay, toHub} {
		for len(tap) > 0 {
			check(<-tap)
		}
	}
}
