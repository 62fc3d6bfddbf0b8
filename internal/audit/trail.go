package audit

import (
	"cmp"
	"context"
	"crypto/rand"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/diskfull"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

//go:embed migrations/*.sql
var migrations embed.FS

const (
	defaultRetention = 90 * 24 * time.Hour
	pruneInterval    = 10 * time.Minute
	pruneBatch       = 2000
	maxQueued        = 8192
	maxBatch         = 256
	writeTimeout     = 5 * time.Second
)

// ErrUnavailable reports an event that was not stored. The log has the cause.
var ErrUnavailable = errors.New("the audit trail is not available: try again shortly")

// Config sets up a trail.
type Config struct {
	// Database is an SQLite file or a PostgreSQL URL.
	Database  string
	Namespace trustcard.Namespace
	Retention time.Duration
	Now       func() time.Time
	Logger    *zap.Logger
}

// Trail is an open audit trail. Events that arrive together share one commit.
type Trail struct {
	cfg     Config
	db      *database.DB
	group   *routines.Group
	queue   chan queued
	dropped atomic.Uint64

	mu     sync.Mutex // keeps the queue in the order of its events' times
	last   time.Time
	closed bool
}

type queued struct {
	Event
	done chan error // nil if nobody waits
}

// Open opens the database, and brings its schema up to date.
func Open(ctx context.Context, cfg Config) (*Trail, error) {
	cfg.Retention = cmp.Or(cfg.Retention, defaultRetention)
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return nil, err
	}
	db, err := database.Open(ctx, cfg.Database)
	if err != nil {
		return nil, fmt.Errorf("the audit trail: %w", err)
	}
	if err := db.Migrate(ctx, "audit_version", files); err != nil {
		return nil, errors.Join(fmt.Errorf("the audit trail: %w", err), db.Close())
	}
	t := &Trail{cfg: cfg, db: db, group: routines.NewGroup(ctx), queue: make(chan queued, maxQueued)}
	t.group.Go(t.write)
	t.group.Go(t.prune)
	return t, nil
}

// Close stores what is queued, and closes the database.
func (t *Trail) Close() error {
	t.mu.Lock()
	if !t.closed {
		t.closed = true
		close(t.queue)
	}
	t.mu.Unlock()
	t.group.Stop()
	return t.db.Close()
}

// Record returns once the event is durable.
func (t *Trail) Record(e Event) error {
	done := make(chan error, 1)
	if !t.enqueue(queued{e, done}) {
		return ErrUnavailable
	}
	return <-done
}

// Note has the event stored soon. If that fails, the log says how many were lost.
func (t *Trail) Note(e Event) {
	if !t.enqueue(queued{Event: e}) {
		t.dropped.Add(1)
	}
}

func (t *Trail) enqueue(q queued) bool {
	q.Event = q.bounded()
	q.ID = rand.Text()[:16]
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return false
	}
	if q.Time = t.cfg.Now().UTC().Truncate(time.Microsecond); q.Time.Equal(t.last) || q.Time.Before(t.last) && t.last.Sub(q.Time) < time.Second {
		q.Time = t.last.Add(time.Microsecond)
	}
	select {
	case t.queue <- q:
		t.last = q.Time
		return true
	default:
		return false
	}
}

// write ends when the queue is closed and empty.
func (t *Trail) write(ctx context.Context) {
	for first := range t.queue {
		batch := []queued{first}
		for len(batch) < maxBatch && len(t.queue) > 0 {
			batch = append(batch, <-t.queue)
		}
		err := t.insert(context.WithoutCancel(ctx), batch)
		if err != nil {
			t.cfg.Logger.Error("could not write the audit trail", zap.Int("events", len(batch)), zap.Error(diskfull.Explain(err)))
			// Those behind would each wait as long again, for the same answer.
			for err = diskfull.Mask(ErrUnavailable, err); len(t.queue) > 0; {
				batch = append(batch, <-t.queue)
			}
		}
		for _, q := range batch {
			if q.done != nil {
				q.done <- err
			} else if err != nil {
				t.dropped.Add(1)
			}
		}
		if dropped := t.dropped.Swap(0); dropped > 0 {
			t.cfg.Logger.Error("audit events were lost", zap.Uint64("events", dropped))
		}
	}
}

func (t *Trail) prune(ctx context.Context) {
	for {
		var deleted int64
		result, err := t.db.Write.ExecContext(ctx, `
			DELETE FROM audit_events WHERE namespace = $1 AND time_us IN (
				SELECT time_us FROM audit_events WHERE namespace = $1 AND time_us < $2 ORDER BY time_us LIMIT $3)`,
			t.cfg.Namespace.String(), t.cfg.Now().Add(-t.cfg.Retention).UnixMicro(), pruneBatch)
		if err == nil {
			deleted, err = result.RowsAffected()
		}
		if err != nil && ctx.Err() == nil {
			t.cfg.Logger.Error("could not delete old audit events", zap.Error(err))
		}
		if deleted < pruneBatch && !routines.Sleep(ctx, min(pruneInterval, t.cfg.Retention)) {
			return
		}
	}
}
