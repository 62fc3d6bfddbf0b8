package revocation

import (
	"context"
	"database/sql"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
)

//go:embed migrations/*.sql
var migrations embed.FS

// store is one namespace's list in a database that replicas share.
type store struct {
	db        *database.DB
	namespace string
}

func openStore(ctx context.Context, location, namespace string) (store, error) {
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return store{}, err
	}
	db, err := database.Open(ctx, location)
	if err != nil {
		return store{}, err
	}
	if err := db.Migrate(ctx, "revocation_store_version", files); err != nil {
		return store{}, errors.Join(err, db.Close())
	}
	return store{db, namespace}, nil
}

func keyOf(e registry.Revocation) string {
	return jws.Digest(fmt.Appendf(nil, "%q %q %q", e.Kind, e.Name, e.IdP))
}

// advance makes the next version, with whatever edit does, and returns the change.
// The version is at least the time, so that a database that was reset still wins.
func (s store) advance(ctx context.Context, now time.Time, edit func(*sql.Tx, *revwire.Update) error) (u revwire.Update, err error) {
	err = s.db.Transact(ctx, func(tx *sql.Tx) error {
		// Writing the row first makes replicas take turns.
		err := tx.QueryRowContext(ctx, `INSERT INTO revocation_lists (namespace, version) VALUES ($1, 1)
			ON CONFLICT (namespace) DO UPDATE SET version = revocation_lists.version RETURNING version`, s.namespace).Scan(&u.Since)
		if err != nil {
			return err
		}
		u.Version = max(u.Since+1, now.UnixMilli())
		if _, err := tx.ExecContext(ctx, `UPDATE revocation_lists SET version = $2 WHERE namespace = $1`, s.namespace, u.Version); err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, `DELETE FROM revocations WHERE namespace = $1 AND until_ms < $2`, s.namespace, now.UnixMilli()); err != nil {
			return err
		}
		return edit(tx, &u)
	})
	return u, err
}

// take deletes the entry that e names, and returns it.
func (s store) take(ctx context.Context, tx *sql.Tx, e registry.Revocation) (old registry.Revocation, found bool, err error) {
	var raw []byte
	err = tx.QueryRowContext(ctx, `DELETE FROM revocations WHERE namespace = $1 AND entry_key = $2 RETURNING entry`, s.namespace, keyOf(e)).Scan(&raw)
	if errors.Is(err, sql.ErrNoRows) {
		return old, false, nil
	} else if err == nil {
		err = strictjson.Unmarshal(raw, &old)
	}
	return old, true, err
}

// put returns the entry as stored. A replica whose clock is behind must not
// narrow what another has revoked.
func (s store) put(ctx context.Context, tx *sql.Tx, e registry.Revocation) (registry.Revocation, error) {
	old, found, err := s.take(ctx, tx, e)
	if err == nil && !found {
		err = s.checkRoom(ctx, tx, e.Kind)
	}
	if err != nil {
		return e, err
	}
	if old.At.After(e.At) {
		e = old
	}
	raw, err := strictjson.Marshal(e)
	if err != nil {
		return e, err
	}
	until := int64(math.MaxInt64)
	if !e.Until.IsZero() {
		until = e.Until.UnixMilli()
	}
	_, err = tx.ExecContext(ctx, `INSERT INTO revocations (namespace, entry_key, kind, until_ms, entry) VALUES ($1, $2, $3, $4, $5)`,
		s.namespace, keyOf(e), string(e.Kind), until, raw)
	return e, err
}

func (s store) checkRoom(ctx context.Context, tx *sql.Tx, kind registry.RevocationKind) error {
	var count int
	if err := tx.QueryRowContext(ctx, `SELECT count(*) FROM revocations WHERE namespace = $1`, s.namespace).Scan(&count); err != nil {
		return err
	}
	limit := maxEntries
	if kind == registry.RevokedToken {
		limit -= reservedEntries
	}
	if count >= limit {
		return iam.Errorf(iam.NotPermitted, "the revocation list has %d entries, and takes no %s past %d: lift some, or lower jwt_max_ttl_seconds so that they lapse sooner",
			count, kind, limit)
	}
	return nil
}

func (s store) version(ctx context.Context) (version int64, err error) {
	err = s.db.Read.QueryRowContext(ctx, `SELECT version FROM revocation_lists WHERE namespace = $1`, s.namespace).Scan(&version)
	return version, err
}

// all is one statement, so that the entries are those of the version.
func (s store) all(ctx context.Context, now time.Time) (version int64, entries []json.RawMessage, err error) {
	rows, err := s.db.Read.QueryContext(ctx, `SELECT l.version, r.entry FROM revocation_lists l
		LEFT JOIN revocations r ON r.namespace = l.namespace AND r.until_ms >= $2 WHERE l.namespace = $1`, s.namespace, now.UnixMilli())
	if err != nil {
		return 0, nil, err
	}
	defer func() { _ = rows.Close() }() // Err reports what went wrong.
	entries = []json.RawMessage{}
	for rows.Next() {
		var entry []byte
		if err := rows.Scan(&version, &entry); err != nil {
			return 0, nil, err
		}
		if entry != nil {
			entries = append(entries, entry)
		}
	}
	return version, entries, rows.Err()
}
