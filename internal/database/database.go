// Package database opens SQLite or PostgreSQL behind one interface, and brings
// a schema up to date. Queries use $1-style parameters on both.
package database

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"
	_ "modernc.org/sqlite" // The driver.
)

const (
	maxReaders      = 8
	maxPostgresConn = 16
	connectTimeout  = 5 * time.Second
	// A replica that hangs or is cut off would keep its locks until TCP gave up, and
	// so stop the other replicas from revoking anyone for hours.
	endHungTransactions = "SET idle_in_transaction_session_timeout = '10s'"
)

// DB is an open database.
type DB struct {
	// Write and Read are the same pool on PostgreSQL. SQLite has one writer, and
	// waiting for it in a pool is fair where waiting for its lock is not.
	Write, Read *sql.DB
	// Now is an SQL expression for the database's clock, in seconds. Replicas
	// compare times by it, since their own clocks may differ.
	Now string

	path    string // of the SQLite file
	commits commits
}

// IsPostgres reports whether a location is a PostgreSQL URL rather than a file.
func IsPostgres(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

// Open connects to a PostgreSQL URL, or to an SQLite file, which it creates for
// its owner only. Errors never quote the URL, which may hold a password.
func Open(ctx context.Context, location string) (*DB, error) {
	open := openSQLite
	if IsPostgres(location) {
		open = openPostgres
	}
	db, err := open(location)
	if err != nil {
		return nil, err
	}
	if err := db.locked(ctx, db.Write.PingContext); err != nil {
		return nil, errors.Join(fmt.Errorf("open the database %s: %w", cmp.Or(db.path, "in PostgreSQL"), err), db.Close())
	}
	return db, nil
}

func openPostgres(location string) (*DB, error) {
	config, err := pgx.ParseConfig(location)
	if err != nil || hasStrayAt(location) {
		return nil, errors.New("the database URL must look like postgres://user:password@host:5432/name, with special characters percent-encoded")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	pool := stdlib.OpenDB(*config, stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, endHungTransactions) // A pooler may refuse it as a start-up parameter.
		return err
	}))
	pool.SetMaxOpenConns(maxPostgresConn)
	pool.SetMaxIdleConns(maxPostgresConn)
	return &DB{Write: pool, Read: pool, Now: "CAST(EXTRACT(EPOCH FROM now()) AS BIGINT)"}, nil
}

// hasStrayAt finds a password with a bare @, /, ? or #. Part of it would pass for
// the host or the database's name, which errors quote.
func hasStrayAt(location string) bool {
	_, rest, _ := strings.Cut(location, "://")
	last := strings.LastIndex(rest, "@")
	return last >= 0 && strings.ContainsAny(rest[:last], "@/?#")
}

func openSQLite(path string) (*DB, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	// SQLite gives its other files this one's mode. It is not opened if it exists,
	// since closing it would drop the locks that this process holds on it.
	if f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600); err == nil {
		_ = f.Close()
	} else if !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	name := "file:" + (&url.URL{Path: filepath.ToSlash(path)}).EscapedPath() + "?_pragma=busy_timeout(10000)"
	db := &DB{Now: "unixepoch()", path: path, commits: commits{writing: make(chan struct{}, 1)}}
	// FULL makes a commit survive a loss of power, not only a crash.
	if db.Write, err = sql.Open("sqlite", name+"&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_txlock=immediate"); err != nil {
		return nil, err
	}
	if db.Read, err = sql.Open("sqlite", name+"&_pragma=query_only(1)"); err != nil {
		return nil, errors.Join(err, db.Write.Close())
	}
	db.Write.SetMaxOpenConns(1)
	db.Read.SetMaxOpenConns(maxReaders)
	db.Read.SetMaxIdleConns(maxReaders)
	return db, nil
}

// locked keeps replicas that share an SQLite file from setting it up at once.
func (db *DB) locked(ctx context.Context, f func(context.Context) error) error {
	if db.path == "" {
		return f(ctx)
	}
	file := flock.New(db.path+".lock", flock.SetPermissions(0o600))
	if _, err := file.TryLockContext(ctx, 20*time.Millisecond); err != nil {
		return err
	}
	defer func() { _ = file.Unlock() }() // The lock also ends with the process.
	return f(ctx)
}

// Migrate applies the numbered SQL files that the database lacks, recording
// them in the named table. It refuses a database that has later ones.
func (db *DB) Migrate(ctx context.Context, versionTable string, migrations fs.FS) error {
	dialect, options := goose.DialectSQLite3, []goose.ProviderOption{goose.WithTableName(versionTable), goose.WithDisableGlobalRegistry(true)}
	if db.path == "" {
		locker, err := lock.NewPostgresSessionLocker(lock.WithLockTimeout(1, 120))
		if err != nil {
			return err
		}
		dialect, options = goose.DialectPostgres, append(options, goose.WithSessionLocker(locker))
	}
	provider, err := goose.NewProvider(dialect, db.Write, migrations, options...)
	if err != nil {
		return err
	}
	return db.locked(ctx, func(ctx context.Context) error {
		stored, err := provider.GetDBVersion(ctx)
		if err != nil {
			return fmt.Errorf("read the database's version: %w", err)
		}
		sources := provider.ListSources()
		if known := sources[len(sources)-1].Version; stored > known {
			return fmt.Errorf("the database has format version %d, and this trustmesh reads up to %d: upgrade trustmesh", stored, known)
		}
		_, err = provider.Up(ctx)
		return err
	})
}

// Transact runs f in a transaction, and commits it if f returns nil.
func (db *DB) Transact(ctx context.Context, f func(*sql.Tx) error) error {
	tx, err := db.Write.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // It does nothing after a commit.
	if err := f(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// Close ends every connection.
func (db *DB) Close() error { return errors.Join(db.Read.Close(), db.Write.Close()) }
