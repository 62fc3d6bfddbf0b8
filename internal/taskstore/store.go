// Package taskstore keeps a gateway's tasks in SQL. Replicas and gateways may
// share one database: every change names the revision that it builds on, so a
// task has one writer at a time and reaches one end state.
package taskstore

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/trustcard"
)

//go:embed migrations/*.sql
var migrations embed.FS

// Timeout bounds every call on a store, since a database may hang rather than fail.
const Timeout = 10 * time.Second

var (
	// ErrNotFound reports a task that is not stored, or a context that is another user's.
	ErrNotFound = errors.New("not found")
	// ErrChanged reports that someone else has written the task since it was read.
	ErrChanged = errors.New("the task has changed")
)

// Store holds the tasks of one namespace.
type Store struct {
	db        *database.DB
	namespace string
}

// Open opens an SQLite file or a PostgreSQL URL, and brings its schema up to date.
func Open(ctx context.Context, location string, ns trustcard.Namespace) (*Store, error) {
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return nil, err
	}
	db, err := database.Open(ctx, location)
	if err != nil {
		return nil, err
	}
	if err := db.Migrate(ctx, "task_store_version", files); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &Store{db, ns.String()}, nil
}

// Close closes the database.
func (s *Store) Close() error { return s.db.Close() }

// Create stores a new task durably. Its context becomes its owner's, unless it
// is another's already: that is [ErrNotFound].
func (s *Store) Create(ctx context.Context, r *Record) error {
	b, err := r.encode()
	if err != nil {
		return err
	}
	r.Revision = 1
	owner, contextKey := string(r.Owner()), contextKey(r.ContextID)
	var owned bool
	err = s.db.Share(ctx, Timeout, func(ctx context.Context, tx *sql.Tx) (err error) {
		owned, err = changed(tx.ExecContext(ctx, `
			INSERT INTO task_contexts (namespace, context_key, owner_key, used_ms) VALUES ($1, $2, $3, $4)
			ON CONFLICT (namespace, context_key) DO UPDATE SET used_ms = excluded.used_ms WHERE task_contexts.owner_key = excluded.owner_key`,
			s.namespace, contextKey, owner, r.Created.UnixMilli()))
		if !owned {
			return err
		}
		_, err = tx.ExecContext(ctx, `
			INSERT INTO tasks (namespace, id, agent, workspace, owner_key, context_key, state, created_ms, updated_ms,
				revision, runner, turn, task, artifacts, signed_reply)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15)`,
			s.namespace, r.ID, r.Agent, r.Workspace, owner, contextKey, string(r.Status.State), r.Created.UnixMilli(), r.Status.Time.UnixMilli(),
			r.Revision, r.Runner, b.turn, b.task, b.artifacts, b.signedReply)
		return err
	})
	if err == nil && !owned {
		return ErrNotFound
	}
	return err
}

// Update stores the next revision of a task, or fails with [ErrChanged].
func (s *Store) Update(ctx context.Context, r *Record) error {
	b, err := r.encode()
	if err != nil {
		return err
	}
	var current bool
	err = s.db.Share(ctx, Timeout, func(ctx context.Context, tx *sql.Tx) (err error) {
		current, err = changed(tx.ExecContext(ctx, `
			UPDATE tasks SET state = $1, updated_ms = $2, runner = $3, turn = $4, task = $5, artifacts = $6, signed_reply = $7, revision = revision + 1
			WHERE namespace = $8 AND id = $9 AND revision = $10`,
			string(r.Status.State), r.Status.Time.UnixMilli(), r.Runner, b.turn, b.task, b.artifacts, b.signedReply, s.namespace, r.ID, r.Revision))
		return err
	})
	switch {
	case err != nil:
		return err
	case !current:
		return ErrChanged
	}
	r.Revision++
	return nil
}

func changed(result sql.Result, err error) (bool, error) {
	if err != nil {
		return false, err
	}
	rows, err := result.RowsAffected()
	return rows > 0, err
}

const (
	headColumns = "agent, workspace, created_ms, revision, runner, turn, task"
	// An empty slice of a column has its type on either database.
	withoutBulk   = ", substr(turn, 1, 0), substr(turn, 1, 0)"
	withArtifacts = ", artifacts, substr(turn, 1, 0)"
	withAll       = ", artifacts, signed_reply"
)

type scanner interface{ Scan(...any) error }

func scan(row scanner) (r Record, size int, err error) {
	var b blobs
	var created int64
	if err := row.Scan(&r.Agent, &r.Workspace, &created, &r.Revision, &r.Runner, &b.turn, &b.task, &b.artifacts, &b.signedReply); err != nil {
		return r, 0, err
	}
	r.Created = time.UnixMilli(created).UTC()
	if err := r.decode(b); err != nil {
		return r, 0, fmt.Errorf("a stored task is damaged: %w", err)
	}
	return r, len(b.task) + len(b.artifacts), nil
}

// Get returns a task, or [ErrNotFound].
func (s *Store) Get(ctx context.Context, id string) (Record, error) { return s.get(ctx, id, withAll) }

// Head is [Store.Get] without artifacts and signed reply. Do not update from it.
func (s *Store) Head(ctx context.Context, id string) (Record, error) {
	return s.get(ctx, id, withoutBulk)
}

func (s *Store) get(ctx context.Context, id, bulk string) (Record, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	if _, err := trustcard.ParseTaskID(id); err != nil {
		return Record{}, ErrNotFound
	}
	r, _, err := scan(s.db.Read.QueryRowContext(ctx, "SELECT "+headColumns+bulk+" FROM tasks WHERE namespace = $1 AND id = $2", s.namespace, id))
	if errors.Is(err, sql.ErrNoRows) {
		err = ErrNotFound
	}
	return r, err
}

// ContextOwner returns whose a context is, or "" if it is nobody's.
func (s *Store) ContextOwner(ctx context.Context, contextID string) (Owner, error) {
	owners, err := collect(ctx, s, func(row scanner, owner *Owner) error { return row.Scan(owner) },
		"SELECT owner_key FROM task_contexts WHERE namespace = $1 AND context_key = $2", contextKey(contextID))
	if len(owners) == 0 {
		return "", err
	}
	return owners[0], err
}

const pruneBatch = 500

// Prune deletes a batch of the settled tasks last updated before a time, and the
// contexts that they leave empty. It reports whether there may be more.
func (s *Store) Prune(ctx context.Context, before time.Time) (more bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	for _, statement := range []string{`
		DELETE FROM tasks WHERE namespace = $1 AND runner = '' AND updated_ms < $2 AND id IN (
			SELECT id FROM tasks WHERE namespace = $1 AND runner = '' AND updated_ms < $2 LIMIT $3)`, `
		DELETE FROM task_contexts WHERE namespace = $1 AND used_ms < $2 AND context_key IN (
			SELECT context_key FROM task_contexts c WHERE namespace = $1 AND used_ms < $2
			AND NOT EXISTS (SELECT 1 FROM tasks t WHERE t.namespace = $1 AND t.context_key = c.context_key) LIMIT $3)`,
	} {
		result, err := s.db.Write.ExecContext(ctx, statement, s.namespace, before.UnixMilli(), pruneBatch)
		if err != nil {
			return false, err
		}
		deleted, err := result.RowsAffected()
		if err != nil {
			return false, err
		}
		more = more || deleted == pruneBatch
	}
	return more, nil
}
