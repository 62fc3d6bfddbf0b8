package node

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"os"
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
	server, err := c.start(ctx)
	if err == nil {
		r.backend, err = connect(ctx, &mcp.IOTransport{Reader: io.NopCloser(server.output), Writer: server})
	}
	r.err = err
	close(r.ready)
	if err == nil {
		c.awaitEnd(ctx, r.backend, server)
	}
	if server != nil {
		_ = server.Close() // Mostly the session has.
	}
	if err != nil {
		routines.Sleep(ctx, restartPause)
	}
}

// awaitEnd returns when the session has ended, and closes it if ctx ends first.
func (c *command) awaitEnd(ctx context.Context, session *backend, server *stdioServer) {
	stop := context.AfterFunc(ctx, func() {
		// The session waits for its calls before it closes, and a command that never answers must not hold up the node.
		defer time.AfterFunc(2*commandGrace, server.kill).Stop()
		_ = session.Close() // Wait reports it.
	})
	if err := session.Wait(); stop() {
		c.log.Warn("the service's command has exited; the next caller starts it again", zap.Error(err))
	}
}

// stdioServer is one process of a command. It takes the place of [mcp.CommandTransport], which would start the
// process itself and in the end kill only that one.
type stdioServer struct {
	input, output *os.File
	process       *fronted.Process
	kill          context.CancelFunc
	exited        chan struct{} // Closed once err is set.
	err           error
}

func (c *command) start(ctx context.Context) (*stdioServer, error) {
	// The pipes are ours, so that no output is lost however soon the command exits.
	stdin, input, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer func() { _ = stdin.Close() }() // The command has its own.
	output, stdout, err := os.Pipe()
	if err != nil {
		_ = input.Close()
		return nil, err
	}
	defer func() { _ = stdout.Close() }()
	alive, kill := context.WithCancel(context.WithoutCancel(ctx))
	// Once it has started, the end of ctx closes it gracefully instead.
	defer context.AfterFunc(ctx, kill)()
	process, err := fronted.Start(alive, fronted.Command{
		Program: c.program, Args: c.args, Dir: c.dir, Env: c.env,
		Stdin: stdin, Stdout: stdout, Stderr: logWriter{c.log}, PipeGrace: commandGrace,
	})
	if err != nil {
		kill()
		_ = input.Close()
		_ = output.Close()
		return nil, err
	}
	s := &stdioServer{input: input, output: output, process: process, kill: kill, exited: make(chan struct{})}
	go func() {
		defer close(s.exited)
		s.err = process.Wait()
		// A process that could not be ended could keep the pipes open for ever.
		_ = input.Close()
		_ = output.SetReadDeadline(time.Now().Add(commandGrace))
	}()
	return s, nil
}

func (s *stdioServer) Write(data []byte) (int, error) { return s.input.Write(data) }

// Close ends the server as MCP asks: with the end of its input, then SIGTERM, then SIGKILL. It may be called again.
func (s *stdioServer) Close() error {
	_ = s.input.Close()
	if !s.exitsInTime() && s.process.Terminate() == nil {
		s.exitsInTime()
	}
	s.kill()
	<-s.exited
	_ = s.output.Close()
	return s.err
}

func (s *stdioServer) exitsInTime() bool {
	select {
	case <-s.exited:
		return true
	case <-time.After(commandGrace):
		return false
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
