//go:build unix

package front_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

// shell is an agent that runs the text of its task, so one mesh serves many cases.
const shell = "id: front, exec: [sh]"

func TestCommandGetsTheFactsAndOnlyAllowedVariables(t *testing.T) {
	for _, name := range []string{"TRUSTMESH_API_KEY", "TRUSTMESH_BROKER_PASSWORD", "TRUSTMESH_USER", "CLOUD_TOKEN"} {
		t.Setenv(name, "must-not-leak")
	}
	t.Setenv("LC_PAPER", "A4")
	m := start(t, "id: front, exec: [env], env: {MODEL: small}")
	task := ends(t, m.as(t, "odd", "front").send("hi"), a2a.StateCompleted, "")
	for _, want := range []string{
		"MODEL=small\n", "LC_PAPER=A4\n", "PATH=" + os.Getenv("PATH"), "TRUSTMESH_USER=a%2Bb%2541%7C%C3%A9\n", "TRUSTMESH_IDP=test\n",
		"TRUSTMESH_ROLES=guest%2Cadmin,%20b%20\n", "TRUSTMESH_TASK=" + task.ID + "\n", "TRUSTMESH_DELEGATE=http://127.0.0.1:",
	} {
		ends(t, task, a2a.StateCompleted, want)
	}
	equal(t, "a secret leaked", strings.Contains(task.Text(), "must-not-leak"), false)
	m.log.Await(t, "can read the state folder", "")
}

func TestCommandTakesTextAndNoShellSeesIt(t *testing.T) {
	t.Parallel()
	m := start(t, "id: cat, exec: [cat]\nid: args, exec: [echo, '$HOME; *']\nid: local, exec: [./local.sh]")
	text := "$(exit 1); `exit 1` " + strings.Repeat("é€😀", 50_000)
	equal(t, "through cat", m.as(t, "alice", "cat").send(text).Text(), text)
	equal(t, "with its input unread", m.as(t, "alice", "args").send(text).Text(), "$HOME; *\n")

	local := m.as(t, "alice", "local")
	m.log.Await(t, "cannot be run", "local.sh")
	ends(t, local.send("hi"), a2a.StateFailed, "no such file")
	if err := os.Symlink("/bin/sh", filepath.Join(m.Dir, "local.sh")); err != nil {
		t.Fatal(err)
	}
	ends(t, local.send("ls"), a2a.StateCompleted, "trustmesh.yaml")

	request := a2ahttp.NewSend(a2a.SendMessage, "touch ran")
	request.Message.Parts = append(request.Message.Parts, a2a.Data(json.RawMessage("{}")))
	ends(t, local.do(request), a2a.StateRejected, "only text, and part 2")
	_, err := os.Stat(filepath.Join(m.Dir, "ran"))
	equal(t, "it did not run", errors.Is(err, os.ErrNotExist), true)
}

func TestOutputStreamsInWholeCharacters(t *testing.T) {
	t.Parallel()
	m := start(t, shell)
	c, gate := m.as(t, "alice", "front"), makePipe(t, m)
	task := c.firstChunk(`printf 'a\342\202'; read go <pipe; printf '\254 \377 \342'`)
	equal(t, "first chunk", task.Text(), "a")
	if err := os.WriteFile(gate, []byte("\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	brokertest.Until(t, "the task ends", func() bool { return c.get(task).Status.State.Ended() })
	equal(t, "answer", ends(t, c.get(task), a2a.StateCompleted, "").Text(), "a€ \uFFFD \uFFFD")
}

func TestBadCommandFailsOnlyThatTask(t *testing.T) {
	t.Parallel()
	c := start(t, shell+", max_output_bytes: 100000").as(t, "alice", "front")
	for script, cause := range map[string]string{
		"echo half; echo no paper >&2; exit 3": "exit status 3: no paper",
		"kill -9 $$":                           "signal: killed",
		"yes":                                  "more than the limit of 100000 bytes",
		"yes | head -c 100001":                 "more than the limit of 100000 bytes",
		`yes | head -c 1000000 >&2; printf 'the \033end' >&2; exit 1`: "y\nthe \uFFFDend",
		`echo "$TRUSTMESH_DELEGATE" >&2; exit 1`:                      "/[hidden]",
	} {
		ends(t, c.send(script), a2a.StateFailed, cause)
		equal(t, "at the limit", len(ends(t, c.send("yes | head -c 100000"), a2a.StateCompleted, "").Text()), 100_000)
	}
	equal(t, "artifacts of a silent command", len(ends(t, c.send("true"), a2a.StateCompleted, "").Artifacts), 0)
}

func makePipe(t *testing.T, m mesh) string {
	path := filepath.Join(m.Dir, "pipe")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestNoProcessOutlivesItsTask(t *testing.T) {
	t.Parallel()
	for how, keys := range map[string]string{"cancel": "", "time-out": ", timeout_seconds: 3", "exit": ""} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			m := start(t, shell+keys)
			c, pipe, gone := m.as(t, "alice", "front"), makePipe(t, m), make(chan error, 1)
			go func() { // The pipe ends when the last process that holds it does.
				f := brokertest.Must(os.Open(pipe))
				_, err := io.ReadAll(f)
				gone <- errors.Join(err, f.Close())
			}()
			const script = "exec 3>pipe; trap '' TERM; sleep 600 & echo started"
			switch how {
			case "cancel":
				c.cancel(c.firstChunk(script + "; wait"))
			case "time-out":
				ends(t, c.send(script+"; wait"), a2a.StateFailed, "did not finish within 3s")
			default:
				ends(t, c.send(script), a2a.StateCompleted, "started")
			}
			equal(t, "reading the pipe", brokertest.Next(t, gone), nil)
		})
	}
}

func TestRunAs(t *testing.T) {
	t.Parallel()
	m := start(t, "id: front, exec: [/bin/sh], run_as: nobody")
	equal(t, "it warns", strings.Contains(m.logged(), "state folder"), false)
	for _, dir := range []string{m.Dir, filepath.Dir(m.Dir)} {
		if err := os.Chmod(dir, 0o755); err != nil {
			t.Fatal(err)
		}
	}
	task := m.as(t, "alice", "front").send(`echo "$(id -u) $(id -G) $USER"; cat .trustmesh/admin-api-key`)
	if os.Geteuid() != 0 { // It must then fail, and never run as ourselves.
		equal(t, "output", len(ends(t, task, a2a.StateFailed, "operation not permitted").Artifacts), 0)
		return
	}
	nobody := brokertest.Must(user.Lookup("nobody"))
	equal(t, "user and groups", ends(t, task, a2a.StateFailed, "Permission denied").Text(), fmt.Sprintf("%s %s nobody\n", nobody.Uid, nobody.Gid))
}
