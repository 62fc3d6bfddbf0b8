package supervisor

import (
	"errors"
	"io"
	"strconv"
	"sync"
	"syscall"
	"unsafe"
)

const (
	// Children that cannot be killed, such as one that sudo made root, are tried for a second and then left.
	maxIdleRounds  = 100
	idlePauseNanos = 10_000_000

	// The kernel's numbers that package syscall lacks.
	setChildSubreaper = 36 // PR_SET_CHILD_SUBREAPER
	anyChild          = 0  // P_ALL
	oneChild          = 1  // P_PID
	ignoreSignal      = 1  // SIG_IGN
	signalSetBytes    = 8
)

func init() {
	parent, marked := syscall.Getenv(Variable)
	if !marked {
		return
	}
	peer, err := syscall.GetsockoptUcred(int(lifeline), syscall.SOL_SOCKET, syscall.SO_PEERCRED)
	if err != nil || strconv.Itoa(int(peer.Pid)) != parent {
		return
	}
	// A set-user-ID program must not run commands for whoever asks.
	if int(peer.Uid) == syscall.Geteuid() {
		supervise()
	}
	syscall.Exit(1)
}

// command is the supervisor's first child.
type command struct {
	// mu is held to reap or signal. A child's id cannot pass to another process until it is reaped.
	mu     sync.Mutex
	pid    int
	exited bool
	status syscall.WaitStatus
}

// supervise returns only if the command did not start.
func supervise() {
	ignoreSignals()
	request, err := readRequest(lifeline)
	if err != nil {
		return
	}
	pid, err := start(request)
	if err != nil {
		errno := syscall.EINVAL
		errors.As(err, &errno)
		report(-int(errno))
		return
	}
	report(pid)
	// The other side must notice when the command closes these.
	_ = syscall.Close(syscall.Stdin)
	_ = syscall.Close(syscall.Stdout)

	c := &command{pid: pid}
	go c.followLifeline()
	for {
		_ = peek(anyChild, 0, 0)
		c.mu.Lock()
		c.reap()
		if c.exited {
			c.finish()
		}
		c.mu.Unlock()
	}
}

// ignoreSignals keeps the supervisor alive when every process of a service is told to stop. The runtime believes that
// it still handles these signals, and so gives the command their defaults back.
func ignoreSignals() {
	action := [8]uintptr{ignoreSignal} // A struct sigaction starts with the handler.
	for _, signal := range []syscall.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM} {
		//nolint:gosec // The kernel only reads it, and it is larger than the struct.
		_, _, _ = syscall.RawSyscall6(
			syscall.SYS_RT_SIGACTION, uintptr(signal), uintptr(unsafe.Pointer(&action)), 0, signalSetBytes, 0, 0)
	}
}

func start(r Request) (pid int, err error) {
	if _, _, errno := syscall.RawSyscall(syscall.SYS_PRCTL, setChildSubreaper, 1, 0); errno != 0 {
		return 0, errno
	}
	syscall.CloseOnExec(int(lifeline))
	// In a group of its own, the command's `kill 0` spares the supervisor. Pdeathsig follows the calling thread, which
	// during init is the main one.
	return syscall.ForkExec(r.Path, r.Args, &syscall.ProcAttr{ //nolint:gosec // Running the command of the mesh file is the job.
		Dir:   r.Dir,
		Env:   r.Env,
		Files: []uintptr{0, 1, 2},
		Sys:   &syscall.SysProcAttr{Setpgid: true, Credential: r.User, Pdeathsig: syscall.SIGKILL},
	})
}

func (c *command) followLifeline() {
	for {
		_, err := lifeline.Read(make([]byte, 1))
		c.mu.Lock()
		if err != nil {
			c.finish()
		}
		_ = syscall.Kill(c.pid, syscall.SIGTERM)
		c.mu.Unlock()
	}
}

// reap collects the children that have exited, and reports whether any is left.
func (c *command) reap() bool {
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, syscall.WNOHANG|syscall.WALL, nil)
		if pid <= 0 {
			return !errors.Is(err, syscall.ECHILD)
		}
		if pid == c.pid && !c.exited {
			c.exited = true
			c.status = status
		}
	}
}

// finish kills every descendant and exits. Each child that dies hands its own children to the supervisor, so when no
// child is left there is no descendant either.
func (c *command) finish() {
	for idle := 0; idle < maxIdleRounds && c.reap(); {
		if killChildren() {
			_ = peek(anyChild, 0, 0)
			continue
		}
		idle++
		_ = syscall.Nanosleep(&syscall.Timespec{Nsec: idlePauseNanos}, nil)
	}
	if !c.exited {
		syscall.Exit(1)
	}
	report(int(c.status))
	syscall.Exit(0)
}

// killChildren reports whether it killed any. It kills their groups too, since no fork can outrun a signal to a group.
// The supervisor has a session of its own, so those groups hold only its descendants.
func killChildren() (killed bool) {
	for _, name := range candidates() {
		pid, err := strconv.Atoi(name)
		if err != nil || peek(oneChild, pid, syscall.WNOHANG) != nil {
			continue
		}
		group, err := syscall.Getpgid(pid)
		if err == nil && group > 1 && group != syscall.Getpid() {
			_ = syscall.Kill(-group, syscall.SIGKILL)
		}
		if syscall.Kill(pid, syscall.SIGKILL) == nil {
			killed = true
		}
	}
	return killed
}

// peek waits for a child to exit, and does not reap it. It fails if there is no such child.
func peek(which, pid, options int) error {
	options |= syscall.WEXITED | syscall.WNOWAIT | syscall.WALL
	//nolint:gosec // None is negative.
	_, _, errno := syscall.Syscall6(syscall.SYS_WAITID, uintptr(which), uintptr(pid), 0, uintptr(options), 0, 0)
	if errno != 0 {
		return errno
	}
	return nil
}

// candidates returns names among which are the ids of the supervisor's children. They all belong to its main thread.
// The kernel's list of them is short and shows those that hidepid hides, but not every kernel keeps one.
func candidates() []string {
	list, err := syscall.Open("/proc/self/task/"+strconv.Itoa(syscall.Getpid())+"/children", syscall.O_RDONLY, 0)
	if err != nil {
		return namesInProc()
	}
	defer func() { _ = syscall.Close(list) }()
	text, _ := io.ReadAll(descriptor(list)) // The next round finds what this one misses.
	return split(text, ' ')
}

func namesInProc() (names []string) {
	dir, err := syscall.Open("/proc", syscall.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return nil
	}
	defer func() { _ = syscall.Close(dir) }()
	buffer := make([]byte, 32<<10)
	for {
		n, _ := syscall.ReadDirent(dir, buffer)
		if n <= 0 {
			return names
		}
		_, _, names = syscall.ParseDirent(buffer[:n], -1, names)
	}
}
