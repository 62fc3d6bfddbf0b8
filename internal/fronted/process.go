package fronted

import (
	"context"
	"errors"
	"io"
	"os/exec"
	"time"
)

// Command says what [Start] runs.
type Command struct {
	// Program is a path, or a name to look up in our own PATH.
	Program string
	Args    []string
	Dir     string
	// Env is all of its environment. Of two entries with one name, the later counts.
	Env []string
	// User is nil for our own.
	User           *User
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	// PipeGrace is how long a process that could not be ended may keep the command's streams open.
	PipeGrace time.Duration
}

// User is an OS user with its primary group, and no other. Windows has none.
type User struct{ UID, GID uint32 }

// Start runs a command until it exits or ctx ends, and then kills what it started. On Linux that is every descendant,
// and it happens also if this process is killed. Elsewhere it is the command's process group, or on Windows its tree.
// The caller must call [Process.Wait].
func Start(ctx context.Context, c Command) (*Process, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return start(ctx, c)
}

// Wait returns once the command has ended and what it started is killed. Its errors read like those of [exec.Cmd].
func (p *Process) Wait() error {
	err := p.wait()
	if errors.Is(err, exec.ErrWaitDelay) {
		return nil
	}
	return err
}

func (c Command) prepare(ctx context.Context) *exec.Cmd {
	cmd := exec.CommandContext(ctx, c.Program, c.Args...) //nolint:gosec // The operator's file names it.
	cmd.Dir = c.Dir
	cmd.Env = append([]string{}, c.Env...) // Nil would mean all of ours.
	cmd.Stdin, cmd.Stdout, cmd.Stderr = c.Stdin, c.Stdout, c.Stderr
	cmd.WaitDelay = c.PipeGrace
	return cmd
}
