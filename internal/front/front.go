// Package front puts an agent that knows nothing of trustmesh on a mesh: an HTTP
// A2A server ([Upstream]) or a command ([Command]). Either is told who the user
// is, and gets a URL through which it can call other agents as that user.
//
// [Start] does it all.
package front

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// Config says what to front. Exactly one of Upstream and Command is set.
type Config struct {
	Upstream *Upstream
	Command  *Command
	// TurnTimeout limits each turn. The default is 300 s.
	TurnTimeout time.Duration
	// MaxRequestBytes limits a request to the delegation URL.
	MaxRequestBytes int
	// Tools, if set, serves …/sam/{type}/{name}/… under the delegation URL.
	Tools  Tools
	Logger *zap.Logger
}

// Tools reaches services on nodes.
type Tools interface {
	// Proxy serves /{type}/{name}/… as the task's user.
	Proxy(task *agent.Task) http.Handler
}

// backend does the work of tasks.
type backend interface {
	// turn is a handler. Its context has the turn's time-out.
	turn(ctx context.Context, s *session, task *agent.Task) error
	// release is called once a task has ended and its last turn has returned.
	release(ctx context.Context, s *session)
}

// Front is a running agent.
type Front struct {
	cfg     Config
	mesh    *agent.Mesh
	backend backend
	group   *routines.Group
	server  *http.Server
	origin  string // of the delegation URLs

	mu      sync.Mutex
	byKey   map[string]*session
	byToken map[string]*session
}

// session is a task through all its turns.
type session struct {
	token string
	life  context.Context
	subs  subTasks

	// working is held through each turn, and guards the rest.
	working sync.Mutex
	facts   []fact
	remote  *remoteTask
}

// Start has a connected agent serve. The front closes that agent, even if it
// fails to start.
func Start(ctx context.Context, mesh *agent.Mesh, cfg Config) (*Front, error) {
	cfg.TurnTimeout, cfg.Logger = cmp.Or(cfg.TurnTimeout, defaultTurnTimeout), cmp.Or(cfg.Logger, zap.NewNop())
	f := &Front{cfg: cfg, mesh: mesh, group: routines.NewGroup(ctx), byKey: map[string]*session{}, byToken: map[string]*session{}}
	f.server = &http.Server{Handler: f.routes(), ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout, ErrorLog: zap.NewStdLog(cfg.Logger)}
	if err := f.start(ctx); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

func (f *Front) start(ctx context.Context) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return fmt.Errorf("listen for delegations: %w", err)
	}
	f.origin = "http://" + listener.Addr().String()
	f.group.Go(func(context.Context) {
		if err := f.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			f.cfg.Logger.Error("the delegation URLs have stopped working", zap.Error(err))
		}
	})
	if f.cfg.Command != nil {
		if f.backend, err = newRunner(*f.cfg.Command, f.cfg.Logger); err != nil {
			return err
		}
		return f.mesh.Start(ctx, f.handle)
	}
	p := newProxy(*f.cfg.Upstream, f.mesh, f.cfg.Logger)
	f.backend = p
	if err := f.mesh.Start(ctx, f.handle); err != nil {
		return err
	}
	p.refresh(ctx)
	f.group.Go(p.watch)
	return nil
}

// Close lets running tasks drain, and stops what the others had started.
func (f *Front) Close() {
	f.mesh.Close()
	_ = f.server.Close() // Its listener is of no more use either way.
	f.group.Stop()
	if p, ok := f.backend.(*proxy); ok {
		p.client.CloseIdleConnections()
	}
}

func (f *Front) handle(ctx context.Context, task *agent.Task) error {
	s := f.enter(task)
	s.working.Lock()
	defer s.working.Unlock()
	if err := context.Cause(ctx); err != nil { // The session may have been released already.
		return err
	}
	s.facts = factsOf(task)
	s.facts = append(s.facts, fact{"Delegate", f.origin + "/" + s.token})
	if traceparent := observe.TraceparentOf(ctx); traceparent != "" {
		s.facts = append(s.facts, fact{observe.Traceparent, traceparent})
	}
	s.subs.begin(ctx, task)
	ctx, cancel := context.WithTimeoutCause(ctx, f.cfg.TurnTimeout, &timeoutError{f.cfg.TurnTimeout})
	defer cancel()
	return f.backend.turn(ctx, s, task)
}

type timeoutError struct{ limit time.Duration }

func (e *timeoutError) Error() string {
	return fmt.Sprintf("it did not finish within %s: raise the agent's timeout_seconds if it needs longer", e.limit)
}

// enter returns the task's session, which it begins on the first turn.
func (f *Front) enter(task *agent.Task) *session {
	f.mu.Lock()
	defer f.mu.Unlock()
	key := task.Key()
	if s := f.byKey[key]; s != nil {
		return s
	}
	s := &session{token: rand.Text() + rand.Text(), life: task.Lifetime()}
	f.byKey[key], f.byToken[s.token] = s, s
	f.group.Go(func(ctx context.Context) {
		select {
		case <-s.life.Done():
		case <-ctx.Done():
		}
		f.mu.Lock()
		delete(f.byKey, key)
		delete(f.byToken, s.token)
		f.mu.Unlock()
		s.working.Lock()
		defer s.working.Unlock()
		f.backend.release(context.WithoutCancel(ctx), s)
	})
	return s
}

// find returns the session of a task that has not ended, or nil.
func (f *Front) find(token string) *session {
	f.mu.Lock()
	defer f.mu.Unlock()
	if s := f.byToken[token]; s != nil && s.life.Err() == nil {
		return s
	}
	return nil
}

func remark(text string) *a2a.Message { return &a2a.Message{Parts: []a2a.Part{a2a.Text(text)}} }
