package taskstore

import (
	"context"
	"time"
)

// The statements here add only the constant database.DB.Now to their text.

// Beat says that a runner is alive, and will say so again within the lease.
func (s *Store) Beat(ctx context.Context, runner string, lease time.Duration) error {
	return s.exec(ctx, `
		INSERT INTO task_runners (namespace, runner, lapses_at) VALUES ($1, $2, `+s.db.Now+` + $3)
		ON CONFLICT (namespace, runner) DO UPDATE SET lapses_at = excluded.lapses_at`, runner, int64(lease.Seconds()))
}

// Leave gives up a runner's tasks at once, and clears away runners that lapsed.
func (s *Store) Leave(ctx context.Context, runner string) error {
	return s.exec(ctx, `DELETE FROM task_runners WHERE namespace = $1 AND (runner = $2 OR lapses_at < `+s.db.Now+`)`, runner)
}

// Orphan is a running task, and the runner that it names.
type Orphan struct{ ID, Runner string }

// Orphans returns the running tasks whose runner has lapsed, or is self.
// The caller knows which of its own it really follows.
func (s *Store) Orphans(ctx context.Context, self string) ([]Orphan, error) {
	return collect(ctx, s, func(row scanner, o *Orphan) error { return row.Scan(&o.ID, &o.Runner) }, `
		SELECT id, runner FROM tasks t WHERE namespace = $1 AND runner <> '' AND NOT EXISTS (
			SELECT 1 FROM task_runners r WHERE r.namespace = $1 AND r.runner = t.runner AND r.runner <> $2 AND r.lapses_at >= `+s.db.Now+`)
		LIMIT 100000`, self)
}

// ShareKey has every replica of a gateway list a public key for some time from now.
func (s *Store) ShareKey(ctx context.Context, gateway string, key []byte, keep time.Duration) error {
	if err := s.exec(ctx, `DELETE FROM gateway_keys WHERE namespace = $1 AND lapses_at < `+s.db.Now); err != nil {
		return err
	}
	return s.exec(ctx, `
		INSERT INTO gateway_keys (namespace, gateway, public_key, lapses_at) VALUES ($1, $2, $3, `+s.db.Now+` + $4)
		ON CONFLICT (namespace, gateway, public_key) DO UPDATE SET lapses_at = excluded.lapses_at`, gateway, key, int64(keep.Seconds()))
}

// SharedKeys returns a gateway's keys that are still needed, the latest used first.
func (s *Store) SharedKeys(ctx context.Context, gateway string) ([][]byte, error) {
	return collect(ctx, s, func(row scanner, key *[]byte) error { return row.Scan(key) }, `
		SELECT public_key FROM gateway_keys WHERE namespace = $1 AND gateway = $2 AND lapses_at >= `+s.db.Now+`
		ORDER BY lapses_at DESC LIMIT 32`, gateway)
}

// exec and collect pass the namespace as $1.
func (s *Store) exec(ctx context.Context, statement string, values ...any) error {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	_, err := s.db.Write.ExecContext(ctx, statement, append([]any{s.namespace}, values...)...)
	return err
}

func collect[T any](ctx context.Context, s *Store, read func(scanner, *T) error, statement string, values ...any) ([]T, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	rows, err := s.db.Read.QueryContext(ctx, statement, append([]any{s.namespace}, values...)...)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	var found []T
	for rows.Next() {
		var value T
		if err := read(rows, &value); err != nil {
			return nil, err
		}
		found = append(found, value)
	}
	return found, rows.Err()
}
