// Package crash_test kills, stops and starves real gateway processes, and checks
// that no acknowledged task is lost. The broker and the agents run in the test.
package crash_test

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestMain(m *testing.M) {
	// These tests mostly wait for a lease to lapse, which takes no core.
	if err := flag.Set("test.parallel", "16"); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(pgtest.Main(m))
}

const meshFile = `version: 1
namespace: test/crash
broker: {url: %q}
agent: {drain_seconds: %d, max_concurrent: 2000}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0", %s}
  - {type: iam, id: iam}
  - {type: agent, id: worker, external: true, calls: [late]}
  - {type: agent, id: unsigned, external: true, unsigned_replies: true}
  - {type: agent, id: late, external: true}
`

// mesh is everything but the gateway.
type mesh struct {
	*testenv.Mesh
	t        *testing.T
	database string
	// drainSeconds applies to the gateways that start from now on.
	drainSeconds int

	mu        sync.Mutex
	runs      map[string]int // by the message's text
	cancelled map[string]bool
	gates     map[string]chan struct{}
}

func startMesh(t *testing.T, database string) *mesh {
	t.Helper()
	m := &mesh{t: t, database: database, drainSeconds: 1, runs: map[string]int{}, cancelled: map[string]bool{}, gates: map[string]chan struct{}{}}
	m.Mesh = testenv.Start(t, testenv.Config{
		MeshFile: fmt.Sprintf(meshFile, "embedded://127.0.0.1:0", 1, "external: true"),
		Agents:   []testenv.Agent{{ID: "worker", Handler: m.work}, {ID: "unsigned", Handler: m.work}},
	})
	return m
}

// work does what the first word says: quick, ask, hold or delegate. The last two
// wait halfway, at the gate that the second word names.
func (m *mesh) work(ctx context.Context, task *agent.Task) error {
	text := task.Text()
	m.mu.Lock()
	m.runs[text]++
	m.mu.Unlock()
	words := strings.Fields(text)
	if words[0] == "ask" {
		return task.AskForInput("which one?")
	}
	if err := task.Stream("begun "); err != nil {
		return err
	}
	if words[0] != "quick" {
		select {
		case <-m.gate(words[1]):
		case <-ctx.Done():
			m.mu.Lock()
			defer m.mu.Unlock()
			m.cancelled[text] = true
			return ctx.Err()
		}
	}
	if words[0] == "delegate" {
		result, err := task.Delegate(ctx, "late", a2a.Text(text))
		if err != nil {
			return err
		}
		text = result.Text()
	}
	return task.Reply("and done: " + text)
}

func answer(text string) string { return "begun and done: " + text }

func (m *mesh) gate(name string) chan struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.gates[name] == nil {
		m.gates[name] = make(chan struct{})
	}
	return m.gates[name]
}

func (m *mesh) open(gate string) { close(m.gate(gate)) }

func (m *mesh) timesRun(text string) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.runs[text]
}

func (m *mesh) awaitRun(text string) {
	m.t.Helper()
	brokertest.Until(m.t, "the handler runs "+text, func() bool { return m.timesRun(text) > 0 })
}

func (m *mesh) awaitCancel(text string) {
	m.t.Helper()
	brokertest.Until(m.t, "the handler stops "+text, func() bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.cancelled[text]
	})
}

// wantAnswer checks that a task ended as one run of the handler leaves it.
func (m *mesh) wantAnswer(task *a2a.Task, text string) {
	m.t.Helper()
	if runs := m.timesRun(text); task.Status.State != a2a.StateCompleted || task.Text() != answer(text) || runs != 1 {
		m.t.Errorf("%q ran %d times, and is %s (%s) with the answer %q", text, runs, task.Status.State, task.Status.Message.Text(), task.Text())
	}
}

// gateway is a `trustmesh run` process with a state folder, and so a key, of its own.
type gateway struct {
	*proctest.Process
	*mesh
	url  string
	http *http.Client
}

func (m *mesh) startGateway() *gateway {
	m.t.Helper()
	dir := m.t.TempDir()
	text := fmt.Sprintf(meshFile, m.BrokerURL, m.drainSeconds, fmt.Sprintf("gateway: {database: %q}", m.database))
	if err := os.WriteFile(filepath.Join(dir, "trustmesh.yaml"), []byte(text), 0o600); err != nil {
		m.t.Fatal(err)
	}
	g := &gateway{mesh: m, http: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 16}}}
	g.Process = proctest.Start(m.t, proctest.Command{
		Path: proctest.Trustmesh(m.t), Args: []string{"run", "web"}, Dir: dir, Env: []string{"TRUSTMESH_BROKER_PASSWORD=" + m.Password(m.t, "web")},
	})
	g.url = strings.TrimPrefix(g.Line("ready "), "ready ")
	m.t.Cleanup(g.http.CloseIdleConnections)
	return g
}

func (g *gateway) client(agentID string) a2ahttp.Client {
	client := a2ahttp.ForGateway(g.url, agentID, g.APIKey)
	client.HTTP = g.http
	return client
}

func (g *gateway) must(agentID string, request a2a.Request) *a2a.Task {
	g.t.Helper()
	task, err := g.client(agentID).Task(g.t.Context(), request, nil)
	if err != nil {
		g.t.Fatalf("%s %s%s: %v", request.Method, request.TaskID, request.Message.Text(), err)
	}
	return task
}

func blocking(text string) a2a.Request { return a2ahttp.NewSend(a2a.SendMessage, text) }

func atOnce(text string) a2a.Request {
	request := blocking(text)
	request.ReturnImmediately = true
	return request
}

func streamed(text string) a2a.Request { return a2ahttp.NewSend(a2a.SendStreamingMessage, text) }

func continuing(task *a2a.Task, request a2a.Request) a2a.Request {
	request.Message.TaskID = task.ID
	return request
}

func about(method a2a.Method, id string) a2a.Request { return a2a.Request{Method: method, TaskID: id} }

func (g *gateway) get(id string) *a2a.Task {
	g.t.Helper()
	return g.must("worker", about(a2a.GetTask, id))
}

func (g *gateway) awaitEnd(agentID, id string) (task *a2a.Task) {
	g.t.Helper()
	brokertest.Until(g.t, "the task "+id+" ends", func() bool {
		task = g.must(agentID, about(a2a.GetTask, id))
		return task.Status.State.Ended()
	})
	return task
}

func (g *gateway) list() (tasks []*a2a.Task) {
	g.t.Helper()
	for request := (a2a.Request{Method: a2a.ListTasks}); ; {
		err := g.client("worker").Do(g.t.Context(), request, func(r a2a.Response) error {
			tasks, request.Query.PageToken = append(tasks, r.List.Tasks...), r.List.NextPageToken
			return nil
		})
		if err != nil {
			g.t.Fatal(err)
		}
		if request.Query.PageToken == "" {
			return tasks
		}
	}
}

// readiness is the status of /readyz, or 0 if nothing answers.
func (g *gateway) readiness() int {
	response, err := g.http.Get(g.url + "/readyz")
	if err != nil {
		return 0
	}
	_ = response.Body.Close()
	return response.StatusCode
}

// outcome is how a request ended.
type outcome struct {
	task *a2a.Task
	err  error
}

// call is a request that goes on in the background.
type call struct {
	t     *testing.T
	first chan string
	done  chan outcome
}

func (g *gateway) background(request a2a.Request) call {
	c := call{g.t, make(chan string, 1), make(chan outcome, 1)}
	go func() {
		var task *a2a.Task
		err := g.client("worker").Do(g.t.Context(), request, func(r a2a.Response) error {
			if task == nil {
				task = r.Task
				c.first <- task.ID
			}
			task.Apply(r.Event)
			return nil
		})
		c.done <- outcome{task, err}
	}()
	return c
}

// acknowledged waits for the first response, and returns the task's id.
func (c call) acknowledged() string {
	c.t.Helper()
	return brokertest.Next(c.t, c.first)
}

func (c call) end() outcome {
	c.t.Helper()
	return brokertest.Next(c.t, c.done)
}

func (c call) result() *a2a.Task {
	c.t.Helper()
	end := c.end()
	if end.err != nil {
		c.t.Fatal(end.err)
	}
	return end.task
}
