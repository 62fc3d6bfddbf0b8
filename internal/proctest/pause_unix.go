//go:build unix

package proctest

import "syscall"

// Pause freezes the child with its connections open, as a long stall would.
func (p *Process) Pause() {
	p.tb.Helper()
	p.Signal(syscall.SIGSTOP)
}

// Resume undoes [Process.Pause].
func (p *Process) Resume() {
	p.tb.Helper()
	p.Signal(syscall.SIGCONT)
}
