//go:build !linux

package fronted

import (
	"context"
	"os/exec"
	"syscall"
)

// Process is a command that has started.
type Process struct{ cmd *exec.Cmd }

func start(ctx context.Context, c Command) (*Process, error) {
	cmd := c.prepare(ctx)
	cmd.SysProcAttr = ownGroup(c.User)
	cmd.Cancel = func() error { return killGroup(cmd.Process) }
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return &Process{cmd}, nil
}

// Terminate sends SIGTERM to the command alone. It fails on Windows.
func (p *Process) Terminate() error { return p.cmd.Process.Signal(syscall.SIGTERM) }

func (p *Process) wait() error {
	err := p.cmd.Wait()
	_ = killGroup(p.cmd.Process) // Mostly nothing is left to kill.
	return err
}
