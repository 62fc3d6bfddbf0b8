package brokers_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/trustcard"
)

// mesh is a site's components, with two replicas of its worker.
type mesh struct {
	*site
	url, key       string
	http           *http.Client
	runs           [2]atomic.Int32
	holding, letGo chan struct{}
}

func (m *mesh) worker(replica int) agent.Handler {
	return func(ctx context.Context, task *agent.Task) error {
		m.runs[replica].Add(1)
		switch task.Text() {
		case "hold":
			m.holding <- struct{}{}
			<-ctx.Done()
			m.letGo <- struct{}{}
			return ctx.Err()
		case "count":
			for i := range 300 {
				if err := task.Stream(fmt.Sprint(i, " ")); err != nil {
					return err
				}
			}
		}
		return task.Reply("did " + task.Text())
	}
}

func (m *mesh) run(id string, handler agent.Handler) *launch.Mesh {
	m.t.Helper()
	part, err := launch.Run(m.t.Context(), m.file, m.component(id), launch.Options{Handlers: map[string]agent.Handler{id: handler}})
	if err != nil {
		m.t.Fatal(err)
	}
	m.t.Cleanup(part.Stop)
	return part
}

func TestEndToEnd(t *testing.T) {
	onEach(t, kinds, func(t *testing.T, s *site) {
		m := &mesh{
			site: s, key: brokertest.Must(launch.AdminKey(s.file)), http: &http.Client{Transport: &http.Transport{}},
			holding: make(chan struct{}, 10), letGo: make(chan struct{}, 10),
		}
		m.run("iam", nil)
		m.run("worker", m.worker(0))
		m.run("worker", m.worker(1))
		m.run("front", nil)
		m.url = m.run("web", nil).GatewayURLs()[0]
		t.Cleanup(m.http.CloseIdleConnections)

		t.Run("send", func(t *testing.T) { m.wantDone(t, "worker", "this") })
		t.Run("delegate", func(t *testing.T) { m.wantDone(t, "front", "that") })
		t.Run("stream", m.streams)
		t.Run("cancel", m.cancels)
		t.Run("replicas", m.sharesAmongReplicas)
		t.Run("forged card", m.refusesAForgedCard)
		t.Run("probe", m.outlivesAProbe)
		t.Run("restart", m.outlivesTheBroker)
		t.Run("revocation", m.revokes)
	})
}

func (m *mesh) ask(t *testing.T, agentID string, request a2a.Request, onEvent func(a2a.Event) error) (*a2a.Task, error) {
	client := a2ahttp.ForGateway(m.url, agentID, m.key)
	client.HTTP = m.http
	return client.Task(t.Context(), request, onEvent)
}

func (m *mesh) must(t *testing.T, agentID string, request a2a.Request) *a2a.Task {
	t.Helper()
	task, err := m.ask(t, agentID, request, nil)
	if err != nil {
		t.Fatal(err)
	}
	return task
}

func (m *mesh) wantDone(t *testing.T, agentID, text string) {
	t.Helper()
	if task := m.must(t, agentID, a2ahttp.NewSend(a2a.SendMessage, text)); task.Status.State != a2a.StateCompleted || task.Text() != "did "+text {
		t.Fatalf("the task is %s (%s) with the answer %q", task.Status.State, task.Status.Message.Text(), task.Text())
	}
}

// hold starts a task that runs, two agents down, until it is stopped.
func (m *mesh) hold(t *testing.T) string {
	t.Helper()
	request := a2ahttp.NewSend(a2a.SendMessage, "hold")
	request.ReturnImmediately = true
	id := m.must(t, "front", request).ID
	brokertest.Next(t, m.holding)
	return id
}

func (m *mesh) streams(t *testing.T) {
	var want strings.Builder
	for i := range 300 {
		fmt.Fprint(&want, i, " ")
	}
	events := 0
	task, err := m.ask(t, "worker", a2ahttp.NewSend(a2a.SendStreamingMessage, "count"), func(a2a.Event) error { events++; return nil })
	if err != nil || task.Text() != want.String()+"did count" || events < 2 {
		t.Fatalf("%d events gave %v and %+v", events, err, task)
	}
}

func (m *mesh) cancels(t *testing.T) {
	for range 4 { // The cancel must find the replica that has the task.
		if task := m.must(t, "front", a2a.Request{Method: a2a.CancelTask, TaskID: m.hold(t)}); task.Status.State != a2a.StateCanceled {
			t.Fatalf("the task is %s", task.Status.State)
		}
		brokertest.Next(t, m.letGo)
	}
}

func (m *mesh) sharesAmongReplicas(t *testing.T) {
	m.runs[0].Store(0)
	m.runs[1].Store(0)
	const tasks = 30
	for i := range tasks {
		m.wantDone(t, "worker", fmt.Sprint(i))
	}
	// A slow acknowledgement may bring a repeat to the other replica, but not for every task.
	if a, b := m.runs[0].Load(), m.runs[1].Load(); a == 0 || b == 0 || a+b >= 2*tasks {
		t.Errorf("the replicas ran %d and %d of %d tasks", a, b, tasks)
	}
}

func (m *mesh) refusesAForgedCard(t *testing.T) {
	ns, now, rogue := m.file.Namespace, time.Now(), m.dial(t, "tester")
	card := brokertest.Must(trustcard.Card{
		Namespace: ns, Component: m.component("web").Name, Instance: trustcard.NewInstance(),
		Keys: brokertest.Must(trustcard.EphemeralKeyRing()).PublicKeys(now), IssuedAt: now, ExpiresAt: now.Add(time.Minute),
	}.Message(trustcard.Seconds))
	events, cards := watch(t, rogue), brokertest.Listen(t, m.dial(t, "worker"), ns.Cards())
	publish(t, rogue, card.Topic, string(card.Body))
	wantEvent(t, events, broker.Event{Kind: broker.PublishDenied, Topic: card.Topic})
	publish(t, rogue, ns.Card(m.component("tester").Name), "after it")
	for body := ""; body != "after it"; {
		if body = string(brokertest.Next(t, cards).Body); body == string(card.Body) {
			t.Fatal("the forged card arrived")
		}
	}
}

func (m *mesh) outlivesAProbe(t *testing.T) {
	before := m.runs[0].Load() + m.runs[1].Load()
	wantFindings(t, m.probe(), nil)
	if runs := m.runs[0].Load() + m.runs[1].Load() - before; runs > 0 {
		t.Errorf("markers ran the worker %d times", runs)
	}
	m.wantDone(t, "front", "still")
}

func (m *mesh) outlivesTheBroker(t *testing.T) {
	id := m.hold(t)
	m.stopBroker()
	m.startBroker()
	brokertest.Until(t, "tasks are served again", func() bool {
		task, err := m.ask(t, "front", a2ahttp.NewSend(a2a.SendMessage, "again"), nil)
		return err == nil && task.Text() == "did again"
	})
	// The task from before the restart can still be reached.
	m.must(t, "front", a2a.Request{Method: a2a.CancelTask, TaskID: id})
	brokertest.Next(t, m.letGo)
}

func (m *mesh) revokes(t *testing.T) {
	revoke := func(kind, name string) {
		proctest.Run(t, proctest.Command{
			Path: proctest.Trustmesh(t), Args: []string{"revoke", kind, name, "--gateway", m.url}, Env: []string{"TRUSTMESH_API_KEY=" + m.key},
		}).Output()
	}
	m.hold(t)
	revoke("component", "front")
	brokertest.Next(t, m.letGo)
	m.runs[0].Store(0)
	m.runs[1].Store(0)
	task, err := m.ask(t, "front", a2ahttp.NewSend(a2a.SendMessage, "more"), nil)
	why := fmt.Sprint(err)
	if err == nil {
		why = task.Status.Message.Text()
	}
	if runs := m.runs[0].Load() + m.runs[1].Load(); !strings.Contains(why, "revoked") || runs > 0 {
		t.Errorf("a task for a revoked agent ended with %q, and the worker ran %d times", why, runs)
	}
	m.wantDone(t, "worker", "directly")
}
