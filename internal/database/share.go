package database

import (
	"context"
	"database/sql"
	"slices"
	"sync"
	"time"
)

const maxShared = 128

// Work makes some writes. It may be run again after a rollback, and must use the
// context that it is given: one that ended early would undo the others' work.
type Work func(context.Context, *sql.Tx) error

// commits is the queue for SQLite's one writer.
type commits struct {
	writing chan struct{} // holds a value while a caller commits for the others

	mu      sync.Mutex
	waiting []*job
}

type job struct {
	work     Work
	deadline time.Time
	done     chan error
}

// Share is [DB.Transact] within a time limit, for work that may share its commit,
// and so its wait for the disk, with whatever else is waiting. An error from work
// costs all of those a second try, so report an expected outcome another way.
// PostgreSQL shares commits by itself.
func (db *DB) Share(ctx context.Context, timeout time.Duration, work Work) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if db.path == "" {
		return db.Transact(ctx, func(tx *sql.Tx) error { return work(ctx, tx) })
	}
	q, own := &db.commits, &job{work: work, done: make(chan error, 1)}
	own.deadline, _ = ctx.Deadline()
	q.mu.Lock()
	q.waiting = append(q.waiting, own)
	q.mu.Unlock()
	for len(own.done) == 0 {
		select {
		case err := <-own.done:
			return err
		case q.writing <- struct{}{}:
			if len(own.done) == 0 {
				db.commit(q.take())
			}
			<-q.writing
		case <-ctx.Done():
			if q.withdraw(own) {
				return ctx.Err()
			}
			return <-own.done // It is being written, and only the writer can say how that ends.
		}
	}
	return <-own.done
}

func (q *commits) take() []*job {
	q.mu.Lock()
	defer q.mu.Unlock()
	batch := slices.Clone(q.waiting[:min(len(q.waiting), maxShared)])
	q.waiting = slices.Delete(q.waiting, 0, len(batch))
	return batch
}

func (q *commits) withdraw(j *job) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	at := slices.Index(q.waiting, j)
	if at >= 0 {
		q.waiting = slices.Delete(q.waiting, at, at+1)
	}
	return at >= 0
}

// commit ends every job of a batch, by the latest of their deadlines.
func (db *DB) commit(batch []*job) {
	latest := slices.MaxFunc(batch, func(a, b *job) int { return a.deadline.Compare(b.deadline) })
	ctx, cancel := context.WithDeadline(context.Background(), latest.deadline)
	defer cancel()
	var workErr error
	err := db.Transact(ctx, func(tx *sql.Tx) error {
		for i := 0; workErr == nil && i < len(batch); i++ {
			workErr = batch[i].work(ctx, tx)
		}
		return workErr
	})
	for _, j := range batch {
		if workErr != nil && len(batch) > 1 { // One job's fault is not the others'.
			db.commit([]*job{j})
		} else {
			j.done <- err
		}
	}
}
