package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

// hostile sets a window's title, clears the screen with the one-character CSI, and backspaces.
const hostile = "before\x1b]0;title\a\u009b2J\b\x7fafter"

func wantHarmless(t *testing.T, what, shown string) {
	t.Helper()
	if !strings.Contains(shown, "before") || strings.ContainsAny(shown, "\x1b\a\u009b\b\x7f") {
		t.Errorf("%s must show the text, without its control characters: %q", what, shown)
	}
}

// transcript is what a terminal has been sent.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (s *transcript) Write(data []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(data)
}

func (s *transcript) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

// onTerminal starts the binary with both outputs on a pseudo-terminal. wait gives all that it showed.
func onTerminal(t *testing.T, dir string, env []string, args ...string) (soFar *transcript, wait func() string) {
	t.Helper()
	master := brokertest.Must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	if err := unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0); err != nil {
		t.Fatal(err)
	}
	number := brokertest.Must(unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN))
	terminal := brokertest.Must(os.OpenFile("/dev/pts/"+strconv.Itoa(number), os.O_RDWR|unix.O_NOCTTY, 0))
	defer func() { _ = terminal.Close() }()
	cmd := exec.CommandContext(t.Context(), proctest.Trustmesh(t), args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, append([]string{"TERM=xterm", "HOME=" + dir}, env...), terminal, terminal
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	soFar = &transcript{}
	var running sync.WaitGroup
	running.Go(func() {
		_, _ = io.Copy(soFar, master) // It ends with an error when the child has gone.
		_, _ = cmd.Wait(), master.Close()
	})
	t.Cleanup(running.Wait)
	return soFar, func() string { running.Wait(); return soFar.String() }
}

func TestEscapesInOthersTextReachNoTerminalAndNoLog(t *testing.T) {
	s := newSite(t)
	s.add("{type: agent, id: rude, external: true}")
	s.add(`{type: agent, id: noisy, exec: [sh, -c, "cat >&2; exit 1"]}`)
	s.edit("components:", "authorization_service: {type: local}\ncomponents:") // The log then names the file.
	s.write(hostile+".yaml", brokertest.Must(os.ReadFile(s.path("trustmesh.yaml"))))
	up := s.serve("up", "--config", hostile+".yaml")
	s.host("rude", func(context.Context, *agent.Task) error { return fmt.Errorf("%s", hostile) })
	env := []string{"NO_COLOR=1", "TRUSTMESH_GATEWAY=" + s.gateway, "TRUSTMESH_API_KEY=" + s.secret("admin-api-key")}
	for _, args := range [][]string{
		{"send", "--agent", "echo", hostile},
		{"send", "--agent", "echo", "--stream", hostile},
		{"send", "--agent", "echo", "--json", hostile},
		{"send", "--agent", "rude", "hello"},
		{"send", "--agent", "noisy", hostile},
		{"iam", "get-user", hostile},
		{"audit"}, {"audit", "--json"}, {"audit", "--export"},
		{"doctor", "--config", hostile},
		{"init", hostile}, {"up", "--config", hostile}, {"--" + hostile},
	} {
		_, wait := onTerminal(t, s.dir, env, args...)
		wantHarmless(t, fmt.Sprintf("%q", args), wait())
	}
	wantHarmless(t, "the log", up.Stderr())
	if piped := s.send("", "--agent", "echo", hostile).Output(); piped != hostile+"\n" {
		t.Errorf("a pipe must get the result as it is, and got %q", piped)
	}
}

func TestColourIsForATerminalThatWantsIt(t *testing.T) {
	t.Parallel()
	for setting, want := range map[string]bool{"NO_COLOR=": true, "NO_COLOR=1": false, "TERM=dumb": false} {
		_, wait := onTerminal(t, t.TempDir(), []string{setting}, "doctor")
		if shown := wait(); strings.Contains(shown, "\x1b[31mproblem\x1b[0m") != want || strings.Contains(shown, "\x1b") != want {
			t.Errorf("with %s: %q", setting, shown)
		}
	}
}

func TestSlowWorkShowsProgressAndErasesIt(t *testing.T) {
	t.Parallel()
	answer := make(chan struct{})
	gateway := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-answer:
			_, _ = io.WriteString(w, `{"revocations":[]}`)
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(gateway.Close)
	soFar, wait := onTerminal(t, t.TempDir(), []string{"TRUSTMESH_API_KEY=tm_made_up"}, "revoke", "list", "--gateway", gateway.URL)
	brokertest.Until(t, "progress", func() bool { return strings.Contains(soFar.String(), "waiting for the gateway") })
	close(answer)
	if shown := wait(); !strings.Contains(shown, "          \rKIND") {
		t.Errorf("the table must start on an erased line: %q", shown)
	}
}
