package fronted

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/trustmesh/trustmesh/internal/fronted/supervisor"
)

// supervisorGrace is how long a supervisor has to end everything before it is killed itself. That lets processes
// escape, so it is long enough for a machine that they have overloaded.
const supervisorGrace = 10 * time.Second

// Process is a command that has started.
type Process struct {
	supervisor *exec.Cmd
	lifeline   *net.UnixConn
	// pid is the command's, and that of its group.
	pid int
	// stopWatching keeps the end of the context from cutting the lifeline.
	stopWatching func() bool
}

func start(ctx context.Context, c Command) (*Process, error) {
	// exec would answer the end of ctx by killing the supervisor, before it had done its work.
	cmd := c.prepare(context.WithoutCancel(ctx))
	path := cmd.Path
	request, err := requestFor(cmd, c.User)
	if err != nil {
		return nil, err
	}
	lifeline, err := startSupervisor(cmd)
	if err != nil {
		return nil, fmt.Errorf("start the supervisor of %s: %w", path, err)
	}
	p := &Process{supervisor: cmd, lifeline: lifeline}
	p.stopWatching = context.AfterFunc(ctx, p.cut)
	_, _ = lifeline.Write(request) // If it fails, so does the read.
	number, err := supervisor.ReadNumber(lifeline)
	if err != nil {
		return nil, p.abandon()
	}
	if number < 0 {
		_ = p.release()
		return nil, &os.PathError{Op: "fork/exec", Path: path, Err: syscall.Errno(-number)}
	}
	p.pid = number
	return p, nil
}

// requestFor refuses what cmd.Start would, in the same words.
func requestFor(cmd *exec.Cmd, user *User) ([]byte, error) {
	if cmd.Err != nil {
		return nil, cmd.Err
	}
	if strings.Contains(strings.Join(cmd.Env, ""), "\x00") {
		return nil, errors.New("exec: environment variable contains NUL")
	}
	request := supervisor.Request{Path: cmd.Path, Dir: cmd.Dir, Args: cmd.Args, Env: cmd.Environ()}
	if user != nil {
		request.User = &syscall.Credential{Uid: user.UID, Gid: user.GID}
	}
	encoded, err := request.Encode()
	if err != nil {
		return nil, &os.PathError{Op: "fork/exec", Path: cmd.Path, Err: err}
	}
	return encoded, nil
}

// startSupervisor starts a supervisor in place of cmd, with cmd's streams, and returns our end of the lifeline.
func startSupervisor(cmd *exec.Cmd) (*net.UnixConn, error) {
	ends, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	ours := os.NewFile(uintptr(ends[0]), "lifeline")   //nolint:gosec // A descriptor is not negative.
	theirs := os.NewFile(uintptr(ends[1]), "lifeline") //nolint:gosec // Likewise.
	defer func() { _ = theirs.Close() }()
	lifeline, err := net.FileConn(ours)
	_ = ours.Close() // The connection has its own.
	if err != nil {
		return nil, err
	}
	// The name leaves out ours, so that killing every trustmesh by name spares the supervisors.
	cmd.Args = []string{"command-supervisor"}
	cmd.Path = "/proc/self/exe" // It works even if the file has been replaced.
	cmd.Dir = ""
	cmd.Env = []string{supervisor.Variable + "=" + strconv.Itoa(os.Getpid()), "GOMAXPROCS=1"}
	if libraries, set := os.LookupEnv("LD_LIBRARY_PATH"); set {
		cmd.Env = append(cmd.Env, "LD_LIBRARY_PATH="+libraries)
	}
	cmd.ExtraFiles = []*os.File{theirs}
	// In its own session it gets no signal meant for our group. If it has been stopped, our death wakes it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGCONT}
	if err := cmd.Start(); err != nil {
		_ = lifeline.Close()
		return nil, err
	}
	return lifeline.(*net.UnixConn), nil
}

// Terminate sends SIGTERM to the command alone.
func (p *Process) Terminate() error {
	_, err := p.lifeline.Write([]byte{0})
	return err
}

// cut has the supervisor kill everything.
func (p *Process) cut() {
	_ = p.lifeline.CloseWrite()
	_ = p.lifeline.SetReadDeadline(time.Now().Add(supervisorGrace))
	_ = p.supervisor.Process.Signal(syscall.SIGCONT)
}

func (p *Process) wait() error {
	number, err := supervisor.ReadNumber(p.lifeline)
	if err != nil {
		return p.abandon()
	}
	err = p.release()
	status := syscall.WaitStatus(number) //nolint:gosec // It was one.
	switch {
	case status.CoreDump():
		return fmt.Errorf("signal: %s (core dumped)", status.Signal())
	case status.Signaled():
		return fmt.Errorf("signal: %s", status.Signal())
	case status.ExitStatus() != 0:
		return fmt.Errorf("exit status %d", status.ExitStatus())
	}
	return err
}

// abandon kills what can still be found when the supervisor has died or does not answer.
func (p *Process) abandon() error {
	if p.pid > 0 {
		_ = syscall.Kill(-p.pid, syscall.SIGKILL)
	}
	_ = p.supervisor.Process.Kill()
	_ = p.release()
	return fmt.Errorf("its supervisor ended (%s), so what it started may still run", p.supervisor.ProcessState)
}

// release waits for a supervisor that has said its last, and for the command's streams.
func (p *Process) release() error {
	p.stopWatching()
	_ = p.lifeline.Close()
	// One that was stopped just before its exit must not hold us up.
	late := time.AfterFunc(supervisorGrace, func() { _ = p.supervisor.Process.Kill() })
	defer late.Stop()
	return p.supervisor.Wait()
}
