package main

import (
	"context"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

func TestInitUpAndSendCarryAUsersOwnText(t *testing.T) {
	s := newSite(t)
	up := s.start("up")
	if line := up.Line("ready"); line != "ready "+s.gateway {
		t.Errorf("up printed %q", line)
	}
	for _, text := range []string{
		`"it's" <b>&amp;</b> $(id) ${HOME} %s \n \`, "naïve 日本語 שלום 👩‍👩‍👧 \u2028", "a\r\nPUB x 1\r\n\ndata: {}\n\n\tb", "--json", " \x1b[2J ",
	} {
		for _, stream := range []string{"--stream=false", "--stream"} {
			if got := s.send("", "--agent", "echo", stream, "--", text).Output(); got != text+"\n" {
				t.Errorf("%s: sent %q, got %q", stream, text, got)
			}
		}
	}
	long := strings.Repeat("é, a line of a long file\n", 40_000)
	if got := s.send(long, "--agent", "echo", "-").Output(); got != long {
		t.Errorf("sent %d bytes from standard input, and got %d others", len(long), len(got))
	}
	if got := s.send("", "--agent", "planner", "who", "am", "I?").Output(); !strings.Contains(got, `"sub":"admin"`) || !strings.Contains(got, `"chain":["planner"]`) {
		t.Errorf("planner answered %s", got)
	}
	if got := s.send("", "--agent", "echo", "--json", "hi").Output(); !strings.Contains(got, "TASK_STATE_COMPLETED") {
		t.Errorf("--json printed %s", got)
	}
	stop(up)
	if up.Stdout() != "ready "+s.gateway+"\n" {
		t.Error("up printed more than its ready line")
	}
}

func TestSendSaysWhyItFailed(t *testing.T) {
	s := newSite(t)
	s.add("{type: agent, id: vault, builtin: echo, require_scopes: [vault:open]}")
	up := s.serve("up")
	s.secrets = []string{"tm_not_the_key"}
	stranger := proctest.Command{Args: []string{"send", "--gateway", s.gateway, "--agent", "echo", "hi"}, Env: []string{"TRUSTMESH_API_KEY=tm_not_the_key"}}
	wantFailure(t, s.command(stranger), exitFailed, "401")
	wantFailure(t, s.send("", "--agent", "nobody", "hi"), exitFailed, "nobody")
	wantFailure(t, s.send("", "--agent", "vault", "hi"), exitFailed, "missing_scope")
	wantFailure(t, s.send(strings.Repeat("x", 8<<20+1), "--agent", "echo", "-"), exitUsage, "larger than the limit")
	wantFailure(t, s.send("caf\xe9", "--agent", "echo", "-"), exitUsage, "UTF-8")
	s.mustServe()
	stop(up)
	wantFailure(t, s.send("", "--agent", "echo", "hi"), exitFailed, "that `trustmesh up` is running")
}

func TestSIGTERMLetsAStreamingTaskFinish(t *testing.T) {
	s := newSite(t)
	s.add("{type: agent, id: slow, external: true}")
	s.add("{type: agent, id: front, builtin: relay, calls: [slow]}")
	up, release := s.serve("up"), make(chan struct{})
	s.host("slow", func(ctx context.Context, task *agent.Task) error {
		if err := task.Progress(a2a.Text("thinking")); err != nil {
			return err
		}
		if err := task.Stream("first\n"); err != nil {
			return err
		}
		select {
		case <-release:
		case <-ctx.Done():
		}
		return task.Stream("second")
	})
	send := s.send("", "--agent", "front", "--stream", "go")
	send.Line("first")
	send.AwaitLog("thinking")
	up.Signal(syscall.SIGTERM)
	up.AwaitLog("stopping")
	close(release)
	if got := send.Output(); got != "first\nsecond\n" {
		t.Errorf("the answer is %q", got)
	}
	up.Output()
}

func TestStateIsPrivateAndOutlivesACrash(t *testing.T) {
	s := newSite(t)
	up := s.serve("up")
	s.mustServe()
	apiKey, keys := s.secret("admin-api-key"), s.keyIDs()["web"]
	up.Kill()

	up = s.serve("up", "--log-format", "json")
	s.mustServe()
	if after := s.keyIDs()["web"]; s.secret("admin-api-key") != apiKey || len(keys) != 1 || len(after) != 1 || after[0] != keys[0] {
		t.Errorf("a key changed: the gateway had %v, and has %v", keys, after)
	}
	err := filepath.WalkDir(s.path(".trustmesh"), func(path string, _ fs.DirEntry, _ error) error {
		info, err := os.Stat(path)
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has the mode %v", path, info.Mode())
		}
		return err
	})
	if err != nil {
		t.Error(err)
	}
	up.Signal(os.Interrupt)
	up.Output()
	for line := range strings.Lines(up.Stderr()) {
		var entry struct {
			Level string `json:"level"`
		}
		if err := strictjson.Unmarshal([]byte(line), &entry); err != nil || entry.Level != "debug" && entry.Level != "info" {
			t.Errorf("a healthy run logged %s", line)
		}
	}
}

func TestUpNamesAPortThatIsTaken(t *testing.T) {
	s := newSite(t)
	for _, address := range []string{s.broker, strings.TrimPrefix(s.gateway, "http://")} {
		holder := brokertest.Must(net.Listen("tcp", address))
		up := s.start("up")
		wantFailure(t, up, exitFailed, address)
		if up.Stdout() != "" {
			t.Error("it said that it was ready")
		}
		_ = holder.Close()
	}
}

func TestAReloadKeepsTheLastGoodFileAndDropsRemovedLogins(t *testing.T) {
	s := newSite(t)
	const guest = "{type: agent, id: guest, external: true}"
	s.add(guest)
	up := s.serve("up")
	for _, c := range []struct{ good, bad, log string }{
		{"builtin: echo", "builtin: ecko", "there is no builtin"},
		{"namespace: acme/dev", "namespace: acme/new", "only with a restart"},
	} {
		s.edit(c.good, c.bad)
		up.Signal(syscall.SIGHUP)
		up.AwaitLog(c.log)
		s.mustServe()
		s.edit(c.bad, c.good)
	}
	s.edit("  - "+guest+"\n", "")
	up.Signal(syscall.SIGHUP)
	up.AwaitLog("reloaded the mesh file")
	s.add(guest)
	wantFailure(t, s.start("cards", "--as", "guest"), exitFailed, `refused the login "guest"`)
	s.mustServe()
}
