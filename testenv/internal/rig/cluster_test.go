package rig_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/testenv/internal/rig"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// cluster has two processes each of the agents front and echo, and in the test
// two replicas of worker, which front delegates to.
type cluster struct {
	*rig.Rig
	gates   sync.Map // of chan struct{}, by the message's text
	stopped sync.Map // the texts of handlers that were told to stop
	http    *http.Client
}

func startCluster(t *testing.T) *cluster {
	c := &cluster{http: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}}
	c.Rig = rig.Start(t, rig.Config{External: []string{"worker"}, Components: []string{
		"{type: agent, id: front, builtin: relay, calls: [echo]}", "{type: agent, id: echo, builtin: echo}",
	}})
	c.Run(rig.Spec{ID: "front"}, rig.Spec{ID: "front", Server: 2}, rig.Spec{ID: "echo", Server: 1}, rig.Spec{ID: "echo", Server: 2})
	for range 2 { // Neither shares a server with a gateway.
		mesh, err := agent.Connect(t.Context(), c.Dial("worker", c.Servers[2]), agent.Config{Namespace: rig.Namespace, ID: "worker"})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(mesh.Close)
		if err := mesh.Start(t.Context(), c.work); err != nil {
			t.Fatal(err)
		}
	}
	return c
}

func (c *cluster) gate(text string) chan struct{} {
	gate, _ := c.gates.LoadOrStore(text, make(chan struct{}))
	return gate.(chan struct{})
}

func (c *cluster) work(ctx context.Context, task *agent.Task) error {
	if task.Text() == "ask" {
		return task.AskForInput("which one?")
	}
	if err := task.Stream("begun "); err != nil {
		return err
	}
	if strings.HasPrefix(task.Text(), "hold") {
		select {
		case <-c.gate(task.Text()):
		case <-ctx.Done():
			c.stopped.Store(task.Text(), true)
			return ctx.Err()
		}
	}
	return task.Reply("and done")
}

func (c *cluster) client(gateway *rig.Replica, agentID string) a2ahttp.Client {
	client := a2ahttp.ForGateway(gateway.URL, agentID, c.APIKey)
	client.HTTP = c.http
	return client
}

func must(t *testing.T, client a2ahttp.Client, request a2a.Request, state a2a.State) *a2a.Task {
	t.Helper()
	task, err := client.Task(t.Context(), request, nil)
	if err != nil {
		t.Fatalf("%s: %v", request.Method, err)
	}
	if state != "" && task.Status.State != state {
		t.Fatalf("%s: the task is %s (%s), want %s", request.Method, task.Status.State, task.Status.Message.Text(), state)
	}
	return task
}

// begin starts a task that waits at its gate, and has the other gateway show its progress.
func begin(t *testing.T, here, there a2ahttp.Client, text string) string {
	t.Helper()
	request := a2ahttp.NewSend(a2a.SendMessage, text)
	request.ReturnImmediately = true
	id := must(t, here, request, "").ID
	brokertest.Until(t, "the other gateway shows the progress", func() bool {
		return must(t, there, a2a.Request{Method: a2a.GetTask, TaskID: id}, "").Text() == "begun "
	})
	return id
}

// follow subscribes to a task, calls then once it has, and wants the whole answer.
func follow(t *testing.T, client a2ahttp.Client, id string, then func()) {
	t.Helper()
	var task *a2a.Task
	err := client.Do(t.Context(), a2a.Request{Method: a2a.SubscribeToTask, TaskID: id}, func(r a2a.Response) error {
		if task == nil {
			task = r.Task
			then()
		}
		task.Apply(r.Event)
		return nil
	})
	if err != nil || task.Status.State != a2a.StateCompleted || task.Text() != "begun and done" {
		t.Fatalf("the subscription gave %+v and %v", task, err)
	}
}

func TestACluster(t *testing.T) {
	c := startCluster(t)

	for i, gateway := range c.Gateways {
		t.Run("the other gateway serves the tasks of "+gateway.Name, func(t *testing.T) {
			here, there := c.client(gateway, "worker"), c.client(c.Gateways[1-i], "worker")

			text := fmt.Sprint("hold followed ", i)
			follow(t, there, begin(t, here, there, text), func() { close(c.gate(text)) })

			answer := a2ahttp.NewSend(a2a.SendMessage, "this one")
			answer.Message.TaskID = must(t, here, a2ahttp.NewSend(a2a.SendMessage, "ask"), a2a.StateInputRequired).ID
			must(t, there, answer, a2a.StateCompleted)
			must(t, here, a2a.Request{Method: a2a.GetTask, TaskID: answer.Message.TaskID}, a2a.StateCompleted)

			unwanted := fmt.Sprint("hold unwanted ", i)
			id := begin(t, here, there, unwanted)
			must(t, there, a2a.Request{Method: a2a.CancelTask, TaskID: id}, a2a.StateCanceled)
			brokertest.Until(t, "the handler stops", func() bool {
				_, stopped := c.stopped.Load(unwanted)
				return stopped
			})

			if got := must(t, c.client(gateway, "front"), a2ahttp.NewSend(a2a.SendMessage, "far"), a2a.StateCompleted).Text(); got != "far" {
				t.Errorf("the delegated answer is %q", got)
			}
		})
	}

	t.Run("the probe finds the one server whose ACL is wrong", func(t *testing.T) {
		c.Command("acl", "probe").Output()
		compiled := string(brokertest.Must(os.ReadFile(filepath.Join(c.Dir, "broker", "nats.conf"))))
		own, forged := `"test.rig.a2a.v1.trust.agent.echo"`, `"test.rig.a2a.v1.trust.gateway.web"`
		path := filepath.Join(c.Dir, c.Servers[2].Name+".conf")
		recipe := string(brokertest.Must(os.ReadFile(path)))
		loose := strings.Replace(recipe, `include "broker/nats.conf"`, strings.Replace(compiled, own, own+"\n"+forged, 1), 1)
		if err := os.WriteFile(path, []byte(loose), 0o600); err != nil {
			t.Fatal(err)
		}
		c.Servers[2].Signal(syscall.SIGHUP)
		c.Servers[2].AwaitLog("Reloaded server configuration")
		probe := c.Command("acl", "probe", "--json")
		var report struct{ Findings []audit.Finding }
		if probe.Wait() != 1 || json.Unmarshal([]byte(probe.Stdout()), &report) != nil || len(report.Findings) != 1 ||
			report.Findings[0].Kind != audit.ForgeCard || !strings.Contains(report.Findings[0].Rule, c.Servers[2].URL()) {
			t.Errorf("the probe said: %s%s", probe.Stdout(), probe.Stderr())
		}
	})

	t.Run("a replica that hangs is dropped, and comes back", func(t *testing.T) {
		connected := func() (count int) {
			for _, server := range c.Servers {
				var page struct{ Connections []json.RawMessage }
				if err := server.Get("/connz?user=echo&auth=true", &page); err != nil {
					t.Fatal(err)
				}
				count += len(page.Connections)
			}
			return count
		}
		hung := c.Replicas("echo")[0]
		hung.Pause()
		brokertest.Until(t, "only the other replica is left", func() bool { return connected() == 1 })
		must(t, c.client(c.Gateways[1], "echo"), a2ahttp.NewSend(a2a.SendMessage, "hello"), a2a.StateCompleted)
		hung.Resume()
		brokertest.Until(t, "both replicas are connected", func() bool { return connected() == 2 })
	})

	t.Run("a task outlives the server of its agent", func(t *testing.T) {
		here, there := c.client(c.Gateways[0], "worker"), c.client(c.Gateways[1], "worker")
		follow(t, there, begin(t, here, there, "hold over a failover"), func() {
			c.Servers[2].Kill()
			close(c.gate("hold over a failover"))
		})
		must(t, c.client(c.Gateways[0], "front"), a2ahttp.NewSend(a2a.SendMessage, "still"), a2a.StateCompleted)
	})

	t.Run("doctor names the server that is away", func(t *testing.T) {
		doctor := c.Command("doctor", "--no-probe")
		if doctor.Wait() != 1 || !strings.Contains(doctor.Stdout(), c.Servers[2].Address+": connect: connection refused") {
			t.Errorf("doctor said: %s", doctor.Stdout())
		}
	})
}
