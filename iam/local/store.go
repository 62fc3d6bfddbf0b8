package local

import (
	"context"
	"database/sql"
	"errors"
	"time"
)

type querier interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// store is the database for the length of one call, or of one transaction.
type store struct {
	ctx context.Context
	db  querier
	now time.Time // to the millisecond, as stored

	queued []queuedRevocation
}

func (r *Regime) now() time.Time { return fromMillis(r.cfg.Now().UnixMilli()) }

func (r *Regime) read(ctx context.Context) *store {
	return &store{ctx: ctx, db: r.db.Read, now: r.now()}
}

// change runs f as the only writer among all replicas, so what f checks still
// holds when it commits. It then publishes the revocations that f queued.
func (r *Regime) change(ctx context.Context, f func(*store) error) error {
	s := &store{ctx: ctx}
	err := r.db.Transact(ctx, func(tx *sql.Tx) error {
		s.db = tx
		if err := s.exec("UPDATE iam_state SET changes = changes + 1"); err != nil {
			return err
		}
		s.now = r.now()
		if err := f(s); err != nil || r.cfg.Revoker == nil {
			return err
		}
		return s.fillOutbox()
	})
	if err != nil || r.cfg.Revoker == nil {
		return err
	}
	return r.publish(ctx, s.queued)
}

func (s *store) exec(query string, args ...any) error {
	_, err := s.db.ExecContext(s.ctx, query, args...)
	return err
}

func (s *store) count(query string, args ...any) (n int, err error) {
	err = s.db.QueryRowContext(s.ctx, query, args...).Scan(&n)
	return n, err
}

type scanner interface{ Scan(into ...any) error }

// one returns nil if there is no such row.
func one[T any](s *store, scan func(scanner) (*T, error), query string, args ...any) (*T, error) {
	found, err := scan(s.db.QueryRowContext(s.ctx, query, args...))
	if errors.Is(err, sql.ErrNoRows) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return found, nil
}

func all[T any](s *store, scan func(scanner) (*T, error), query string, args ...any) ([]*T, error) {
	rows, err := s.db.QueryContext(s.ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }() // Err reports what went wrong.
	found := []*T{}
	for rows.Next() {
		item, err := scan(rows)
		if err != nil {
			return nil, err
		}
		found = append(found, item)
	}
	return found, rows.Err()
}

// fromMillis reads 0 as the zero time.
func fromMillis(ms int64) time.Time {
	if ms == 0 {
		return time.Time{}
	}
	return time.UnixMilli(ms).UTC()
}

func toMillis(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMilli()
}
