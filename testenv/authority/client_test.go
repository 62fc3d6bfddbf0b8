package authority_test

import (
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

const password = "a password for tests only"

// httpClient leaves no connection behind. Its time-out only ends a test that has hung.
var httpClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 90 * time.Second}

// client calls one agent, through a gateway or a task's delegation URL.
type client struct {
	*mesh
	endpoint a2ahttp.Client
}

func (m *mesh) adminKey() string { return brokertest.Must(launch.AdminKey(m.file)) }

func (m *mesh) admin(agentID string) client { return m.user(m.adminKey(), agentID) }

func (m *mesh) user(credential, agentID string) client {
	endpoint := a2ahttp.ForGateway(m.url, agentID, credential)
	endpoint.HTTP = httpClient
	return client{m, endpoint}
}

// under delegates as the handler of a running turn would.
func (m *mesh) under(parent *work, agentID string) client {
	endpoint := a2ahttp.ForGateway(parent.delegateURL, agentID, "")
	endpoint.HTTP = httpClient
	return client{m, endpoint}
}

func (c client) must(request a2a.Request) *a2a.Task {
	c.t.Helper()
	task, err := c.endpoint.Task(c.t.Context(), request, nil)
	if err != nil {
		c.t.Fatalf("%s %s%s: %v", request.Method, request.TaskID, request.Message.Text(), err)
	}
	return task
}

func (c client) send(text string) *a2a.Task {
	c.t.Helper()
	return c.must(a2ahttp.NewSend(a2a.SendMessage, text))
}

// start returns the id of a task, and does not wait for it.
func (c client) start(text string) string {
	c.t.Helper()
	request := a2ahttp.NewSend(a2a.SendMessage, text)
	request.ReturnImmediately = true
	return c.must(request).ID
}

// hold starts a task, and returns once the backend is working on it.
func (c client) hold() (id string, held *work) {
	c.t.Helper()
	text := unique("hold")
	id = c.start(text)
	return id, c.awaitWork(text)
}

func (c client) get(id string) *a2a.Task {
	c.t.Helper()
	return c.must(a2a.Request{Method: a2a.GetTask, TaskID: id})
}

func (c client) cancel(id string) {
	c.t.Helper()
	c.wantState(c.must(a2a.Request{Method: a2a.CancelTask, TaskID: id}), a2a.StateCanceled, "")
}

func (c client) awaitWorking(id string) {
	c.t.Helper()
	brokertest.Until(c.t, "the task is working", func() bool { return c.get(id).Status.State == a2a.StateWorking })
}

func (c client) awaitEnd(id string) (task *a2a.Task) {
	c.t.Helper()
	brokertest.Until(c.t, "the task ends", func() bool {
		task = c.get(id)
		return task.Status.State.Ended()
	})
	return task
}

// wantServed sends a task that the backend answers at once.
func (c client) wantServed() *work {
	c.t.Helper()
	text := unique("quick")
	c.wantAnswer(c.send(text), text)
	return c.awaitWork(text)
}

// wantAnswer checks that a task ended as one run of the backend leaves it.
func (m *mesh) wantAnswer(task *a2a.Task, text string) {
	m.t.Helper()
	m.wantState(task, a2a.StateCompleted, "")
	if task.Text() != "did "+text {
		m.t.Errorf("the answer to %q is %q", text, task.Text())
	}
	m.wantRuns(text, 1)
}

func (m *mesh) wantState(task *a2a.Task, state a2a.State, reason string) {
	m.t.Helper()
	got := taskwire.Get[string](task.Metadata, taskwire.KeyReason)
	if task.Status.State != state || got != reason {
		m.t.Fatalf("the task is %s with the reason %q (%s), want %s with %q",
			task.Status.State, got, task.Status.Message.Text(), state, reason)
	}
}

// command runs the command line as the admin, and returns what it prints.
func (m *mesh) command(args ...string) string {
	m.t.Helper()
	return strings.TrimSpace(proctest.Run(m.t, proctest.Command{
		Path: proctest.Trustmesh(m.t), Args: args, Dir: m.dir, Stdin: password,
		Env: []string{"TRUSTMESH_API_KEY=" + m.adminKey(), "TRUSTMESH_GATEWAY=" + m.url},
	}).Output())
}

// newReader creates a user, and returns their API key.
func (m *mesh) newReader(name string) string {
	m.t.Helper()
	m.command("iam", "create-user", "--username", name, "--role", "reader", "--no-password")
	return m.command("iam", "create-api-key", name, "--name", "test")
}

// awaitRenewal waits until the audit trail has a renewal of a user's task with an outcome.
func (m *mesh) awaitRenewal(taskID, user string, outcome audit.Outcome) {
	m.t.Helper()
	brokertest.Until(m.t, "the audit trail has a renewal that was "+string(outcome), func() bool {
		for line := range strings.Lines(m.command("audit", "--task", taskID, "--export")) {
			var event audit.Event
			if err := json.Unmarshal([]byte(line), &event); err != nil {
				m.t.Fatal(err)
			}
			if event.Operation == "task:renew" && event.User == user && event.Outcome == outcome {
				return true
			}
		}
		return false
	})
}
