package fronted_test

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/fronted"
	"github.com/trustmesh/trustmesh/internal/fronted/supervisor"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

func shell(script string) fronted.Command {
	return fronted.Command{Program: "sh", Args: []string{"-c", script}, Env: fronted.Environ(), PipeGrace: time.Second}
}

// outcome runs a command to its end, and returns its output followed by its error.
func outcome(ctx context.Context, c fronted.Command) string {
	var output strings.Builder
	c.Stdout, c.Stderr = &output, &output
	p, err := fronted.Start(ctx, c)
	if err == nil {
		err = p.Wait()
	}
	return fmt.Sprint(output.String(), err)
}

// start runs a script until the test ends, and returns the id of its supervisor too.
func start(ctx context.Context, t *testing.T, script string) (*fronted.Process, int) {
	t.Helper()
	output, stdout, err := os.Pipe()
	check(t, err)
	defer func() { _ = output.Close() }()
	c := shell("echo $PPID; " + script)
	c.Stdout = stdout
	p, err := fronted.Start(ctx, c)
	check(t, err)
	check(t, stdout.Close())
	var supervisorID int
	_, err = fmt.Fscanln(output, &supervisorID)
	check(t, err)
	return p, supervisorID
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func wantEnd(t *testing.T, p *fronted.Process, want string) {
	t.Helper()
	if got := fmt.Sprint(p.Wait()); !strings.Contains(got, want) {
		t.Errorf("it ended with %q, want %q", got, want)
	}
}

func TestACommandRunsAsItWouldWithoutASupervisor(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("x", 100_000)
	for name, c := range map[string]fronted.Command{
		"exit status":       shell("echo out; echo err >&2; exit 3"),
		"signal":            shell("kill -9 $$"),
		"signal to a group": shell("kill 0"),
		"group leader":      shell("kill -INT -$$"),
		"descriptors":       shell("ls /proc/self/fd"),
		"signal masks":      {Program: "grep", Args: []string{"^Sig[IB]", "/proc/self/status"}},
		"limits":            shell("ulimit -a"),
		"environment":       {Program: "env", Env: []string{"A=1", "GODEBUG=inittrace=1", "A=2\n", "B="}},
		"no environment":    {Program: "env"},
		"arguments":         {Program: "echo", Args: []string{"", "a b", long, long, long, ""}},
		"folder":            {Program: "./sh", Args: []string{"-c", "pwd"}, Dir: "/bin"},
		"missing folder":    {Program: "true", Dir: "/no/such/folder"},
		"missing path":      {Program: "/no/such/program"},
		"missing name":      {Program: "no-such-program"},
		"not a program":     {Program: "/etc/passwd"},
		"long argument":     {Program: "true", Args: []string{long + long}},
		"NUL in argument":   {Program: "true", Args: []string{"a\x00b"}},
		"NUL in variable":   {Program: "true", Env: []string{"A=a\x00B=b"}},
	} {
		plain := exec.CommandContext(t.Context(), c.Program, c.Args...)
		plain.Dir = c.Dir
		plain.Env = append([]string{}, c.Env...)
		plain.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
		output, err := plain.CombinedOutput()
		if got, want := outcome(t.Context(), c), fmt.Sprint(string(output), err); got != want {
			t.Errorf("%s: got %.300q, want %.300q", name, got, want)
		}
	}
}

func TestOutputEndsWhenTheCommandClosesIt(t *testing.T) {
	t.Parallel()
	output, stdout, err := os.Pipe()
	check(t, err)
	defer func() { _ = output.Close() }()
	c := shell("exec sleep 60 >&-")
	c.Stdout = stdout
	p, err := fronted.Start(t.Context(), c)
	check(t, err)
	check(t, stdout.Close())
	_, err = io.ReadAll(output)
	check(t, err)
	check(t, p.Terminate())
	wantEnd(t, p, "signal: terminated")
}

func TestWhatACommandLeavesBehindIsGoneWhenWaitReturns(t *testing.T) {
	t.Parallel()
	strays := proctest.NewStrays(t)
	p, _ := start(t.Context(), t, strays.Leave())
	check(t, p.Wait())
	for _, pid := range strays.AwaitStarted(3) {
		if proctest.Alive(pid) {
			t.Errorf("%s still runs", pid)
		}
	}
	strays.AwaitGone(3)
}

func TestProcessesThatKeepForkingAreCaught(t *testing.T) {
	t.Parallel()
	// Each process starts the next and exits, so at most a few exist at once, and 3,000 in all.
	const hop = `[ "$1" = 50 ] && : >running; [ "$1" = 3000 ] && exec touch effect; $2 sh hop $(($1 + 1)) $2 &`
	const exitOnceRunning = "for _ in $(seq 3000); do [ -e running ] && exit; sleep 0.01; done"
	for name, prefix := range map[string]string{"in one group": "", "each in a new session": "setsid"} {
		t.Run(name, func(t *testing.T) {
			c := shell("setsid sh hop 0 " + prefix + "; " + exitOnceRunning)
			c.Dir = t.TempDir()
			check(t, os.WriteFile(filepath.Join(c.Dir, "hop"), []byte(hop), 0o600))
			output, stdout, err := os.Pipe()
			check(t, err)
			defer func() { _ = output.Close() }()
			c.Stdout = stdout
			p, err := fronted.Start(t.Context(), c)
			check(t, err)
			check(t, stdout.Close())
			check(t, p.Wait())
			_, err = io.ReadAll(output) // It ends when the last process that holds it does.
			check(t, err)
			_, err = os.Stat(filepath.Join(c.Dir, "running"))
			check(t, err)
			if _, err := os.Stat(filepath.Join(c.Dir, "effect")); err == nil {
				t.Error("it ran to its end")
			}
		})
	}
}

func TestASupervisorOutlastsSignals(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{
		syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGSTOP,
	} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			strays := proctest.NewStrays(t)
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			p, supervisorID := start(ctx, t, strays.Stay())
			strays.AwaitStarted(4)
			check(t, syscall.Kill(supervisorID, signal))
			cancel()
			if got := fmt.Sprint(p.Wait()); got != "signal: killed" {
				t.Errorf("it ended with %q", got)
			}
			strays.AwaitGone(4)
		})
	}
}

func TestAKilledSupervisorTakesTheCommandsGroupWithIt(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "pids")
	p, supervisorID := start(t.Context(), t, "sleep 60 & echo $$ $! >'"+file+"'; wait")
	var pids []string
	brokertest.Until(t, "the command has a child", func() bool {
		text, _ := os.ReadFile(file)
		pids = strings.Fields(string(text))
		return len(pids) == 2
	})
	check(t, syscall.Kill(supervisorID, syscall.SIGKILL))
	wantEnd(t, p, "its supervisor ended (signal: killed)")
	brokertest.Until(t, "both are gone", func() bool { return !proctest.Alive(pids[0]) && !proctest.Alive(pids[1]) })
}

func TestAnotherUserCannotSignalTheSupervisor(t *testing.T) {
	t.Parallel()
	c := shell("id -u; id -G; kill -9 $PPID")
	c.Dir = "/"
	c.User = &fronted.User{UID: 65534, GID: 65533}
	got := strings.ToLower(outcome(t.Context(), c))
	if !strings.Contains(got, "operation not permitted") { // Without root, that is about the change of user.
		t.Errorf("got %q", got)
	}
	if os.Geteuid() == 0 && !strings.HasPrefix(got, "65534\n65533\n") {
		t.Errorf("got %q", got)
	}
}

func TestTheVariableAloneMakesNoSupervisor(t *testing.T) {
	t.Parallel()
	p := proctest.Run(t, proctest.Command{
		Path: brokertest.Must(os.Executable()), Args: []string{"-test.list=" + t.Name()},
		Env: []string{supervisor.Variable + "=" + strconv.Itoa(os.Getpid())},
	})
	if !strings.Contains(p.Output(), t.Name()) {
		t.Errorf("it printed %q", p.Stdout())
	}
}

func TestASupervisorStartsBeforeTheRestOfTheProgram(t *testing.T) {
	t.Parallel()
	list := proctest.Run(t, proctest.Command{Path: "go", Args: []string{"list", "-deps", "./supervisor"}})
	for path := range strings.FieldsSeq(list.Output()) {
		if path == "os" || path == "time" || path == "unicode" {
			t.Errorf("it needs %s, so many other packages would be initialised first, for every command", path)
		}
	}
}

func BenchmarkStart(b *testing.B) {
	b.Run("plain", func(b *testing.B) {
		for b.Loop() {
			check(b, exec.CommandContext(b.Context(), "/bin/true").Run())
		}
	})
	b.Run("supervised", func(b *testing.B) {
		for b.Loop() {
			p, err := fronted.Start(b.Context(), fronted.Command{Program: "/bin/true"})
			check(b, err)
			check(b, p.Wait())
		}
	})
}
