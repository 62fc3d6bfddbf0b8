// Package proctest runs real programs as children of a test: the trustmesh
// binary, a broker, a script. Start with [Start] or [Run], and [Trustmesh].
package proctest

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// patience only ends a test that has hung. It measures nothing.
const patience = 90 * time.Second

// Command says what to run.
type Command struct {
	Path string
	Args []string
	Dir  string
	// Env is added to the test's own, from which every TRUSTMESH_ variable is removed.
	Env   []string
	Stdin string
}

// Process is a child. If it still runs when the test ends it is killed, and if
// the test has failed its output is printed.
type Process struct {
	tb             testing.TB
	cmd            *exec.Cmd
	name           string
	stdout, stderr output
	exited         chan struct{}
}

// Start starts a child and returns at once.
func Start(tb testing.TB, c Command) *Process {
	tb.Helper()
	p := &Process{tb: tb, name: filepath.Base(c.Path) + " " + strings.Join(c.Args, " "), exited: make(chan struct{})}
	p.cmd = exec.Command(c.Path, c.Args...) //nolint:gosec // Running what the test names is the job.
	p.cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "TRUSTMESH_") }), c.Env...)
	p.cmd.Dir, p.cmd.Stdin, p.cmd.Stdout, p.cmd.Stderr = c.Dir, strings.NewReader(c.Stdin), &p.stdout, &p.stderr
	p.cmd.WaitDelay = time.Second // A grandchild may keep the pipes open.
	dieWithParent(p.cmd)
	if err := p.cmd.Start(); err != nil {
		tb.Fatalf("start %.200s: %v", p.name, err)
	}
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait() // ProcessState holds the outcome.
	}()
	tb.Cleanup(func() {
		p.Kill()
		if tb.Failed() {
			tb.Logf("%.200s (%s)\nstdout:\n%s\nstderr:\n%s", p.name, p.cmd.ProcessState, tail(p.Stdout()), tail(p.Stderr()))
		}
	})
	return p
}

// Run runs a child to its end.
func Run(tb testing.TB, c Command) *Process {
	tb.Helper()
	p := Start(tb, c)
	p.Wait()
	return p
}

// Stdout is all that the child has printed so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr is all that the child has logged so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Line waits for the first whole line of standard output that has a prefix.
func (p *Process) Line(prefix string) (found string) {
	p.tb.Helper()
	p.await("a line that starts with "+prefix, func() bool {
		for line := range strings.Lines(p.Stdout()) {
			if text, whole := strings.CutSuffix(line, "\n"); whole && strings.HasPrefix(text, prefix) {
				found = text
				return true
			}
		}
		return false
	})
	return found
}

// AwaitLog waits until standard error holds a text.
func (p *Process) AwaitLog(text string) {
	p.tb.Helper()
	p.await("a log of "+text, func() bool { return strings.Contains(p.Stderr(), text) })
}

func (p *Process) await(what string, done func() bool) {
	p.tb.Helper()
	giveUp := time.After(patience)
	for !done() {
		select {
		case <-time.After(5 * time.Millisecond):
		case <-giveUp:
			p.tb.Fatalf("%.200s: gave up waiting for %s", p.name, what)
		case <-p.exited:
			if !done() {
				p.tb.Fatalf("%.200s ended (%s) without %s", p.name, p.cmd.ProcessState, what)
			}
		}
	}
}

// Signal sends a signal, and does not wait for its effect.
func (p *Process) Signal(s os.Signal) {
	p.tb.Helper()
	if err := p.cmd.Process.Signal(s); err != nil {
		p.tb.Fatalf("send %v to %.200s: %v", s, p.name, err)
	}
}

// Kill is kill -9, and returns once the child is gone.
func (p *Process) Kill() {
	if err := p.cmd.Process.Kill(); err != nil && !errors.Is(err, os.ErrProcessDone) {
		p.tb.Errorf("kill %.200s: %v", p.name, err)
	}
	<-p.exited
}

// Running reports whether the child has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// PID is the child's process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Wait returns the exit code, which is -1 if a signal ended the child.
func (p *Process) Wait() int {
	p.tb.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.tb.Fatalf("%.200s: gave up waiting for it to end", p.name)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Output waits for the child to end, fails the test unless it exits with 0, and
// returns its standard output.
func (p *Process) Output() string {
	p.tb.Helper()
	if code := p.Wait(); code != 0 {
		p.tb.Fatalf("%.200s exited with %d", p.name, code)
	}
	return p.Stdout()
}

type output struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *output) Write(data []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(data)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

func tail(text string) string { return text[max(0, len(text)-16<<10):] }
