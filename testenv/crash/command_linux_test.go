package crash_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

// commandMeshFile has an agent that runs the text of its task.
const commandMeshFile = `version: 1
namespace: test/crash
broker: {url: "embedded://127.0.0.1:0"}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
  - {type: agent, id: shell, exec: [sh], timeout_seconds: %d}
`

// commandMesh is a `trustmesh up` that leads a process group, with one task whose command has left strays.
type commandMesh struct {
	*proctest.Process
	t      *testing.T
	url    string
	apiKey string
	client a2ahttp.Client
	strays proctest.Strays
	taskID string
}

func startCommandMesh(t *testing.T, timeoutSeconds int) *commandMesh {
	t.Helper()
	dir := t.TempDir()
	text := fmt.Appendf(nil, commandMeshFile, timeoutSeconds)
	if err := os.WriteFile(filepath.Join(dir, "trustmesh.yaml"), text, 0o600); err != nil {
		t.Fatal(err)
	}
	m := &commandMesh{t: t, strays: proctest.NewStrays(t)}
	m.Process = proctest.Start(t, proctest.Command{
		Path: "setsid", Args: []string{proctest.Trustmesh(t), "up"}, Dir: dir,
	})
	m.url = strings.TrimPrefix(m.Line("ready "), "ready ")
	key := brokertest.Must(os.ReadFile(filepath.Join(dir, ".trustmesh", "admin-api-key")))
	m.apiKey = strings.TrimSpace(string(key))
	m.client = a2ahttp.ForGateway(m.url, "shell", m.apiKey)
	m.client.HTTP = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	m.taskID = m.must(atOnce(m.strays.Stay())).ID
	m.strays.AwaitStarted(4)
	return m
}

func (m *commandMesh) must(request a2a.Request) *a2a.Task {
	m.t.Helper()
	task, err := m.client.Task(m.t.Context(), request, nil)
	if err != nil {
		m.t.Fatalf("%s: %v", request.Method, err)
	}
	return task
}

func (m *commandMesh) signal(pid int, signal syscall.Signal) {
	m.t.Helper()
	if err := syscall.Kill(pid, signal); err != nil {
		m.t.Fatal(err)
	}
}

func (m *commandMesh) stopSupervisor() {
	m.t.Helper()
	command := m.strays.AwaitStarted(4)[3]
	supervisor := statusField(command, "PPid")
	if statusField(supervisor, "PPid") != strconv.Itoa(m.PID()) {
		m.t.Fatalf("the command's parent, %s, is not a child of up", supervisor)
	}
	m.signal(brokertest.Must(strconv.Atoi(supervisor)), syscall.SIGSTOP)
	brokertest.Until(m.t, "the supervisor has stopped", func() bool { return statusField(supervisor, "State") == "T" })
}

func statusField(pid, name string) string {
	status := brokertest.Must(os.ReadFile("/proc/" + pid + "/status"))
	_, rest, _ := strings.Cut(string(status), "\n"+name+":")
	return strings.Fields(rest)[0]
}

func TestACommandEndsWithAllThatItStarted(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*commandMesh){
		"up is killed":        func(m *commandMesh) { m.Kill() },
		"its group is killed": func(m *commandMesh) { m.signal(-m.PID(), syscall.SIGKILL) },
		"up is killed while the supervisor is stopped": func(m *commandMesh) {
			m.stopSupervisor()
			m.Kill()
		},
		"the task is cancelled": func(m *commandMesh) { m.must(about(a2a.CancelTask, m.taskID)) },
		"the task is revoked": func(m *commandMesh) {
			proctest.Run(m.t, proctest.Command{
				Path: proctest.Trustmesh(m.t), Args: []string{"revoke", "task", m.taskID, "--gateway", m.url},
				Dir: m.t.TempDir(), Env: []string{"TRUSTMESH_API_KEY=" + m.apiKey},
			}).Output()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := startCommandMesh(t, 300)
			end(m)
			m.strays.AwaitGone(4)
		})
	}
}

func TestACommandThatTimesOutEndsWithAllThatItStarted(t *testing.T) {
	t.Parallel()
	m := startCommandMesh(t, 8)
	m.strays.AwaitGone(4)
	brokertest.Until(t, "the task fails for its time-out", func() bool {
		return strings.Contains(m.must(about(a2a.GetTask, m.taskID)).Status.Message.Text(), "did not finish within 8s")
	})
}
