package authority_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

const deliveryMesh = `components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"} # main
  - {type: iam, id: iam} # main
  - {type: agent, id: worker, upstream: BACKEND} # main
  - {type: agent, id: careful, upstream: BACKEND, agent: {delivery: at_most_once}} # main
  - {type: agent, id: sleeper, upstream: BACKEND} # sleeper
  - {type: agent, id: twin, upstream: BACKEND} # twin
  - {type: agent, id: copier, external: true, calls: [twin]}
  - {type: agent, id: tardy, external: true, calls: [worker]}
  - {type: agent, id: mute, external: true, agent: {delivery: at_most_once}}
`

func TestDelivery(t *testing.T) {
	t.Parallel()
	onEachBroker(t, deliveryMesh, func(m *mesh) {
		m.run("a task reported as not delivered never starts", undeliveredTaskNeverStarts)
		m.run("a late request does not start", lateRequestDoesNotStart)
		m.run("a copy of a request runs nowhere", copyRunsNowhere)
		m.run("at most once serves a task", func(m *mesh) { m.admin("careful").wantServed() })
		m.run("at most once tries no second replica", atMostOnceTriesOneReplica)
	})
}

func undeliveredTaskNeverStarts(m *mesh) {
	sleeper, admin := m.up("sleeper"), m.admin("sleeper")
	admin.wantServed()

	sleeper.Pause()
	pauseOver, texts := time.After(12*time.Second), map[string]string{}
	for range 10 {
		text := unique("quick")
		texts[admin.start(text)] = text
	}
	<-pauseOver
	for id := range texts {
		m.wantState(admin.awaitEnd(id), a2a.StateFailed, taskwire.ReasonUnreachable)
	}
	sleeper.Resume()

	// New tasks queue behind all that came during the pause.
	for range 3 {
		admin.wantServed()
	}
	for _, text := range texts {
		m.wantRuns(text, 0)
	}
}

func lateRequestDoesNotStart(m *mesh) {
	r := m.rogue("tardy")
	_, request := r.take(m.admin("tardy"))
	replica := r.replicasOf("worker", 1)[0].String()
	by := func(uptime time.Duration) attempt {
		return func() identity.Reason {
			return r.delegate(request, "worker", identity.Terms{Replica: replica, StartBy: uptime})
		}
	}
	m.want(served, by(time.Hour))
	m.want(taskwire.ReasonLate, by(time.Millisecond))
}

func (r *rogue) replicasOf(agentID string, count int) (replicas []trustcard.Instance) {
	r.t.Helper()
	r.publish(r.dial("web"), broker.Message{Topic: r.file.Namespace.Sync(r.name(agentID))})
	cards := func() []trustcard.Card { return r.member.Registry().CardsOf(r.name(agentID)) }
	brokertest.Until(r.t, "each replica's card is heard", func() bool { return len(cards()) == count })
	for _, card := range cards() {
		replicas = append(replicas, card.Instance)
	}
	return replicas
}

func copyRunsNowhere(m *mesh) {
	r, ns := m.rogue("copier"), m.file.Namespace
	m.up("twin")
	m.up("twin")
	everywhere := append(r.replicasOf("twin", 2), trustcard.Instance{})
	tap, admin, text := m.tap("twin"), m.admin("twin"), unique("hold")
	id := admin.start(text)
	running, request := m.awaitWork(text), m.nextRequest(tap)

	// The refusals go where the request says: to the gateway.
	task := brokertest.Must(trustcard.ParseTaskID(id))
	refusals := brokertest.Listen(m.t, m.dial("web"), ns.Response(m.name("web"), task).Filter())
	reasons := map[identity.Reason]int{}
	for range 5 {
		for _, replica := range everywhere {
			request.Topic = ns.Request(m.name("twin"), replica)
			m.publish(r.member.Conn(), request)
			response := brokertest.Must(a2a.ParseResponse(brokertest.Next(m.t, refusals).Body))
			if response.Error == nil {
				m.t.Fatalf("a copy on %s was not refused", request.Topic)
			}
			reasons[identity.Reason(response.Error.Reason())]++
		}
	}
	if len(reasons) != 2 || reasons[identity.Replayed] < 5 || reasons[identity.WrongReplica] < 5 {
		m.t.Errorf("the copies got %v, want replayed from one replica and wrong_replica from the other", reasons)
	}
	running.finish()
	m.wantAnswer(admin.awaitEnd(id), text)
}

// Both replicas would take the task, and no acknowledgement gets out.
func atMostOnceTriesOneReplica(m *mesh) {
	var runs atomic.Int32
	for range 2 {
		m.serve("mute", &lossyConn{Conn: m.dial("mute"), mute: true}, func(context.Context, *agent.Task) error {
			runs.Add(1)
			return nil
		})
	}
	task := m.admin("mute").send("anything")
	m.wantState(task, a2a.StateFailed, taskwire.ReasonUnknown)
	if remark := task.Status.Message.Text(); runs.Load() != 1 || !strings.Contains(remark, "may have run") {
		m.t.Errorf("the task ran %d times, and failed with %q", runs.Load(), remark)
	}
}
