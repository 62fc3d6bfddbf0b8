package node

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/fronted"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// command is an MCP server on standard input and output. One process serves all
// callers. The first of them starts it, and the next after it has exited.
type command struct {
	program   string
	args, env []string
	dir       string
	group     *routines.Group
	log       *zap.Logger

	mu  sync.Mutex
	run *run // Or nil.
}

type run struct {
	ready   chan struct{} // Closed once backend and err are set.
	backend *backend
	err     error
}

func newCommand(config policy.ServiceConfig, dir string, group *routines.Group, log *zap.Logger) (_ *command, err error) {
	c := &command{program: config.Command[0], args: config.Command[1:], env: fronted.Environ(), dir: dir, group: group, log: log}
	if filepath.Base(c.program) != c.program && !filepath.IsAbs(c.program) {
		if c.program, err = filepath.Abs(filepath.Join(dir, c.program)); err != nil {
			return nil, err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(config.Env)) {
		c.env = append(c.env, name+"="+config.Env[name])
	}
	_, err = exec.LookPath(c.program)
	return c, err
}

func (c *command) open(ctx context.Context, _ caller) (*backend, func(), error) {
	c.mu.Lock()
	if c.run == nil {
		next := &run{ready: make(chan struct{})}
		if c.group.Go(func(ctx context.Context) { c.supervise(ctx, next) }) {
			c.run = next
		}
	}
	current := c.run
	c.mu.Unlock()
	if current == nil {
		return nil, nil, errors.New("the node is stopping")
	}
	select {
	case <-current.ready:
		return current.backend, func() {}, current.err
	case <-ctx.Done():
		return nil, nil, context.Cause(ctx)
	}
}

func (c *command) supervise(ctx context.Context, r *run) {
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.run = nil
	}()
	// A command that ignores the end of its input must not hold up the node.
	alive, kill := context.WithCancel(context.WithoutCancel(ctx))
	defer kill()
	cmd := exec.CommandContext(alive, c.program, c.args...) //nolint:gosec // The node's file names it, and no caller's text is in it.
	cmd.Dir, cmd.Env, cmd.Stderr = c.dir, append([]string{}, c.env...), logWriter{c.log}
	cmd.SysProcAttr, cmd.WaitDelay = fronted.OwnGroup(), commandGrace
	cmd.Cancel = func() error { return fronted.KillGroup(cmd.Process) }
	r.backend, r.err = connect(ctx, &mcp.CommandTransport{Command: cmd, TerminateDuration: commandGrace})
	close(r.ready)
	if r.err == nil {
		stop := context.AfterFunc(ctx, func() {
			defer time.AfterFunc(commandGrace, kill).Stop()
			_ = r.backend.Close() // Wait reports it.
		})
		if err := r.backend.Wait(); stop() {
			c.log.Warn("the service's command has exited; the next caller starts it again", zap.Error(err))
		}
	}
	if cmd.Process != nil {
		_ = fronted.KillGroup(cmd.Process) // Mostly nothing is left to kill.
	}
	if r.err != nil {
		routines.Sleep(ctx, restartPause)
	}
}

// logWriter puts a command's standard error in the log.
type logWriter struct{ log *zap.Logger }

func (w logWriter) Write(text []byte) (int, error) {
	for line := range bytes.Lines(text) {
		w.log.Info("the command wrote to standard error", zap.String("text", printable.Clip(string(bytes.TrimSpace(line)), maxLogLineBytes)))
	}
	return len(text), nil
}
