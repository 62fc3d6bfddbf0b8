package database_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

const (
	createNotes = "CREATE TABLE notes (n BIGINT); INSERT INTO notes VALUES (1);"
	addNote     = "INSERT INTO notes VALUES (2);"
)

func migrations(steps ...string) fstest.MapFS {
	files := fstest.MapFS{}
	for i, step := range steps {
		files[fmt.Sprintf("%d_step.sql", i+1)] = &fstest.MapFile{Data: []byte("-- +goose Up\n" + strings.ReplaceAll(step, "; ", ";\n"))}
	}
	return files
}

func migrate(t *testing.T, location string, steps ...string) error {
	db, err := database.Open(t.Context(), location)
	if err != nil {
		return err
	}
	return errors.Join(db.Migrate(t.Context(), "notes_version", migrations(steps...)), db.Close())
}

func open(t *testing.T, location string) *database.DB {
	t.Helper()
	db, err := database.Open(t.Context(), location)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func wantNotes(t *testing.T, location string, want int) {
	t.Helper()
	var count int
	if err := open(t, location).Read.QueryRowContext(t.Context(), "SELECT count(*) FROM notes").Scan(&count); err != nil || count != want {
		t.Errorf("there are %d notes, want %d: %v", count, want, err)
	}
}

func TestEachMigrationRunsOnceAndWhole(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		if err := errors.Join(migrate(t, location, createNotes), migrate(t, location, createNotes)); err != nil {
			t.Fatal(err)
		}
		if migrate(t, location, createNotes, addNote+" INSERT INTO missing VALUES (1);") == nil {
			t.Error("a broken migration passed")
		}
		wantNotes(t, location, 1)
		if err := migrate(t, location, createNotes, addNote); err != nil {
			t.Fatal(err)
		}
		wantNotes(t, location, 2)
	})
}

func TestReplicasMayOpenANewDatabaseAtOnce(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		var replicas errgroup.Group
		for range 6 {
			replicas.Go(func() error { return migrate(t, location, createNotes, addNote) })
		}
		if err := replicas.Wait(); err != nil {
			t.Fatal(err)
		}
		wantNotes(t, location, 2)
	})
}

func TestANewerFormatIsRefused(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		if err := migrate(t, location, createNotes, addNote); err != nil {
			t.Fatal(err)
		}
		const want = "format version 2, and this trustmesh reads up to 1: upgrade"
		if err := migrate(t, location, createNotes); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v", err)
		}
	})
}

func TestATransactionThatFailsLeavesNothing(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		if err := migrate(t, location, createNotes); err != nil {
			t.Fatal(err)
		}
		for _, want := range []error{os.ErrInvalid, nil} {
			err := open(t, location).Transact(t.Context(), func(tx *sql.Tx) error {
				_, err := tx.ExecContext(t.Context(), addNote)
				return errors.Join(err, want)
			})
			if !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		}
		wantNotes(t, location, 2)
	})
}

func TestWhatIsNotADatabaseIsRefusedAndLeftAlone(t *testing.T) {
	dir, text := t.TempDir(), strings.Repeat("a letter to a friend\n", 100)
	letter, folder := filepath.Join(dir, "letter.txt"), filepath.Join(dir, "folder")
	if err := errors.Join(os.WriteFile(letter, []byte(text), 0o600), os.Mkdir(folder, 0o700)); err != nil {
		t.Fatal(err)
	}
	for path, cause := range map[string]string{letter: "not a database", folder: "unable to open"} {
		if err := migrate(t, path, createNotes); err == nil || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", path, err)
		}
	}
	if after, err := os.ReadFile(letter); err != nil || string(after) != text {
		t.Errorf("the file has changed: %v", err)
	}
}

func TestAnSQLiteFileIsWhereItWasAskedForAndPrivate(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a b?mode=memory#%41 ü")
	path := filepath.Join(dir, "notes.db")
	if err := open(t, path).Migrate(t.Context(), "notes_version", migrations(createNotes)); err != nil {
		t.Fatal(err)
	}
	wantNotes(t, path, 1)
	for _, name := range []string{dir, path, path + "-wal", path + "-shm", path + ".lock"} {
		if info, err := os.Stat(name); err != nil {
			t.Error(err)
		} else if info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has the mode %s", name, info.Mode())
		}
	}
}

func TestNoErrorHoldsThePassword(t *testing.T) {
	const secret = "hunter2secret"
	closed := proctest.FreeAddress(t)
	_, server, _ := strings.Cut(pgtest.URL(t), "@")
	for _, c := range []struct{ name, url, cause string }{
		{"nothing listens", "postgres://me:" + secret + "@" + closed + "/tasks", "refused"},
		{"in the query", "postgresql://me@" + closed + "/tasks?password=" + secret, "refused"},
		{"it is wrong", "postgres://postgres:" + secret + "@" + server, "authentication failed"},
		{"a bad port", "postgres://me:" + secret + "@127.0.0.1:port/tasks", "must look like"},
		{"a bad escape", "postgres://me:%zz" + secret + "@" + closed + "/tasks", "must look like"},
		{"a bad setting", "postgres://me:" + secret + "@" + closed + "/tasks?sslmode=maybe", "must look like"},
		// Where a password holds a bare / or @, its rest would pass for the database's name.
		{"a bare slash", "postgres://" + closed + "/" + secret + "@" + closed + "/tasks", "percent-encoded"},
		{"a bare at sign", "postgres://me:pass@" + closed + "/" + secret + "@" + closed + "/tasks", "percent-encoded"},
	} {
		_, err := database.Open(t.Context(), c.url)
		if err == nil || strings.Contains(err.Error(), secret) || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%s: %v", c.name, err)
		}
	}
}

func TestAReplicaThatHangsInATransactionHoldsUpNobodyForLong(t *testing.T) {
	t.Parallel()
	location := pgtest.URL(t)
	if err := migrate(t, location, createNotes); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var otherErr error
	hungErr := open(t, location).Transact(t.Context(), func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, "LOCK TABLE notes"); err != nil {
			t.Fatal(err)
		}
		_, otherErr = open(t, location).Write.ExecContext(ctx, addNote)
		return nil
	})
	if otherErr != nil || hungErr == nil {
		t.Errorf("the other replica got %v, and the one that hung %v", otherErr, hungErr)
	}
}
