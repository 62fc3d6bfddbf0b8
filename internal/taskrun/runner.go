// Package taskrun carries a gateway's tasks from the store to their agents and
// back. A task is stored before anyone hears of it, and its end is stored before
// anyone hears of that. When a replica stops or dies, another takes over.
//
// It decides nothing about who may do what. Start with [Start].
package taskrun

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/diskfull"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/task/notice"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/trustcard"
)

// These leave the task as it is stored; the client may try again.
var (
	ErrFull     = errors.New("the gateway is running as many tasks as it may: try again shortly")
	ErrStopping = errors.New("the gateway is stopping: try again")
	ErrStore    = errors.New("the task store is not available: try again shortly")
)

// Config sets up a runner.
type Config struct {
	// Database is an SQLite file or a PostgreSQL URL.
	Database string
	// Retention is how long a task is kept after its last change.
	Retention  time.Duration
	MaxRunning int
	Calls      caller.Config
	Policy     Policy
}

// Runner is one replica's share of the tasks in a store.
type Runner struct {
	cfg      Config
	member   *identity.Member
	log      *zap.Logger
	store    *taskstore.Store
	calls    *caller.Client
	notices  *notice.Sender
	unlisten func()
	id       string
	group    *routines.Group
	left     routines.Broadcast // wakes when a run leaves
	shared   sharedKey
	pulse    pulse

	mu       sync.Mutex
	runs     map[string]*run
	draining bool
}

// Start opens the store, and takes over the tasks that no replica is running.
// ctx limits only the set-up.
func Start(ctx context.Context, member *identity.Member, cfg Config) (*Runner, error) {
	cfg.Retention, cfg.MaxRunning = cmp.Or(cfg.Retention, defaultRetention), cmp.Or(cfg.MaxRunning, defaultMaxRunning)
	store, err := taskstore.Open(ctx, cfg.Database, member.Namespace())
	if err != nil {
		return nil, fmt.Errorf("the task store: %w", err)
	}
	r := &Runner{
		cfg: cfg, member: member, log: member.Logger(), store: store, runs: map[string]*run{},
		id: member.Component().ID() + "/" + member.Instance().String(), group: routines.NewGroup(ctx),
	}
	if err = r.beat(ctx); err == nil {
		r.calls, err = caller.New(ctx, member, cfg.Calls)
	}
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	r.notices = notice.NewSender(ctx, member, cfg.Policy.Reach)
	r.unlisten, err = notice.Listen(ctx, member, trustcard.Agent, r.relay)
	if err != nil {
		r.notices.Close()
		r.calls.Close()
		return nil, errors.Join(err, store.Close())
	}
	r.every(beatInterval, "renew this replica's lease", r.beat)
	r.every(beatInterval, "take over tasks", r.adoptOrphans)
	r.every(min(pruneInterval, cfg.Retention), "delete old tasks", r.prune)
	return r, nil
}

// Ready reports whether new tasks can be expected to start.
func (r *Runner) Ready() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return !r.draining && r.pulse.beating()
}

// Drain starts no more turns, and waits for the running ones until ctx ends.
// Those that remain go on at their agents, for another replica to take over.
func (r *Runner) Drain(ctx context.Context) {
	r.left.Until(ctx, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.draining = true
		return len(r.runs) == 0
	})
	r.group.Stop()
}

// Close lets go of every task at once, and closes the store.
func (r *Runner) Close() {
	r.group.Stop()
	r.unlisten()
	r.calls.Close()
	r.notices.Close()
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	if err := errors.Join(r.store.Leave(ctx, r.id), r.store.Close()); err != nil {
		r.log.Warn("could not close the task store; other replicas take over once the lease lapses", zap.Error(err))
	}
}

// enter reserves a task for one run, before that run writes to the store. It
// displaces a run that began from an earlier revision, which then finds that out
// by writing; against any other it fails with [taskstore.ErrChanged].
func (r *Runner) enter(id string, next *run) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch old := r.runs[id]; {
	case r.draining:
		return ErrStopping
	case old != nil && old.from >= next.from:
		return taskstore.ErrChanged
	case old != nil:
		old.dirty.Raise()
	case len(r.runs) >= r.cfg.MaxRunning:
		return ErrFull
	}
	r.runs[id] = next
	return nil
}

func (r *Runner) leave(id string, last *run) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.runs[id] == last {
		delete(r.runs, id)
		r.left.Wake()
	}
}

func (r *Runner) running(id string) *run {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.runs[id]
}

// now stamps every status. An agent's clock never decides a task's order in a
// list, or when it is deleted.
func (r *Runner) now() time.Time { return r.member.Now().UTC().Truncate(time.Millisecond) }

// stored hides the database's own errors from clients, and logs them.
func (r *Runner) stored(err error) error {
	for _, plain := range []error{nil, taskstore.ErrNotFound, taskstore.ErrChanged, taskstore.ErrPageToken, context.Canceled} {
		if errors.Is(err, plain) {
			return err
		}
	}
	r.log.Error("the task store failed", zap.Error(diskfull.Explain(err)))
	return diskfull.Mask(ErrStore, err)
}
