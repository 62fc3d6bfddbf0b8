package database_test

import (
	"context"
	"database/sql"
	"errors"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/pgtest"
)

func openNotes(t *testing.T, location string) *database.DB {
	db := brokertest.Must(database.Open(t.Context(), location))
	t.Cleanup(func() { _ = db.Close() })
	brokertest.Must(db.Write.ExecContext(t.Context(), "CREATE TABLE notes (n BIGINT)"))
	return db
}

func note(n int, outcome error) database.Work {
	return func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "INSERT INTO notes VALUES ($1)", n)
		return errors.Join(err, outcome)
	}
}

func wantTotals(t *testing.T, db *database.DB, count, sum int) {
	t.Helper()
	var gotCount, gotSum int
	err := db.Read.QueryRowContext(t.Context(), "SELECT count(*), sum(n) FROM notes").Scan(&gotCount, &gotSum)
	if err != nil || gotCount != count || gotSum != sum {
		t.Errorf("%d notes add up to %d (%v), want %d and %d", gotCount, gotSum, err, count, sum)
	}
}

// occupy returns once the writer is busy, which it stays until release is called.
func occupy(t *testing.T, db *database.DB) (release func()) {
	entered, open, done := make(chan struct{}), make(chan struct{}), make(chan error)
	go func() {
		done <- db.Share(t.Context(), time.Minute, func(context.Context, *sql.Tx) error { close(entered); <-open; return nil })
	}()
	<-entered
	return func() {
		if close(open); <-done != nil {
			t.Error("the first write failed")
		}
	}
}

func TestWorkThatFailsIsUndoneAlone(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		db, fault := openNotes(t, location), errors.New("no")
		var group sync.WaitGroup
		for n := range 200 {
			group.Go(func() {
				var want error
				if n%50 == 0 {
					want = fault
				}
				if err := db.Share(t.Context(), time.Minute, note(n, want)); !errors.Is(err, want) {
					t.Errorf("note %d: got %v, want %v", n, err, want)
				}
			})
		}
		group.Wait()
		wantTotals(t, db, 196, 199*200/2-(50+100+150))
	})
}

func TestWaitingWorkSharesACommit(t *testing.T) {
	db := openNotes(t, filepath.Join(t.TempDir(), "db"))
	release := occupy(t, db)
	var group sync.WaitGroup
	transactions := map[*sql.Tx]bool{} // Work runs one at a time.
	for range 100 {
		group.Go(func() {
			if err := db.Share(t.Context(), time.Minute, func(ctx context.Context, tx *sql.Tx) error {
				transactions[tx] = true
				return note(1, nil)(ctx, tx)
			}); err != nil {
				t.Error(err)
			}
		})
	}
	brokertest.Until(t, "all are waiting", func() bool { return db.Waiting() == 100 })
	if err := db.Share(t.Context(), time.Millisecond, note(1000, nil)); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("work that ran out of time got %v", err)
	}
	release()
	group.Wait()
	if wantTotals(t, db, 100, 100); len(transactions) != 1 {
		t.Errorf("they took %d transactions", len(transactions))
	}
}
