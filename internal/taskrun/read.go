package taskrun

import (
	"context"
	"errors"
	"sync"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/live"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskstore"
)

// Get returns a task, with whatever this replica has heard since it was stored.
func (r *Runner) Get(ctx context.Context, id string) (taskstore.Record, error) {
	record, err := r.current(ctx, id)
	if turn := r.running(id); err == nil && turn != nil && record.Runner == r.id {
		if heard := turn.feed.Snapshot(); !heard.Status.State.Settled() && len(heard.History) == len(record.History) {
			record.Task = heard
		}
	}
	return record, err
}

// Head is [Runner.Get] without the task's result.
func (r *Runner) Head(ctx context.Context, id string) (taskstore.Record, error) {
	record, err := r.store.Head(ctx, id)
	return record, r.stored(err)
}

// MayUseContext reports whether a context is new or the user's own.
func (r *Runner) MayUseContext(ctx context.Context, contextID string, user identity.Claims) (bool, error) {
	if contextID == "" {
		return true, nil
	}
	owner, err := r.store.ContextOwner(ctx, contextID)
	return err == nil && (owner == "" || owner == taskstore.OwnerOf(user)), r.stored(err)
}

// List returns a page of tasks as they are stored.
func (r *Runner) List(ctx context.Context, query taskstore.Query) (taskstore.Page, error) {
	page, err := r.store.List(ctx, query)
	return page, r.stored(err)
}

// Answer follows a task's turn, wherever it runs, as the request's method asks.
func (r *Runner) Answer(ctx context.Context, record taskstore.Record, request a2a.Request, reply func(a2a.Event) error) error {
	if turn := r.running(record.ID); turn != nil && turn.stored.Load() && record.Runner == r.id {
		return turn.feed.Follow().Answer(ctx, request, reply)
	}
	feed := live.New(record.Task)
	follower := feed.Follow()
	if !record.Status.State.Settled() {
		ctx, stop := context.WithCancel(ctx)
		var mirror sync.WaitGroup
		defer mirror.Wait()
		defer stop()
		defer context.AfterFunc(r.group.Context(), func() { feed.Break(&Interrupted{record.ID, ErrStopping}) })()
		mirror.Go(func() { r.mirror(ctx, record.ID, feed) })
	}
	return follower.Answer(ctx, request, reply)
}

// mirror feeds a turn that another replica runs from the store, until it ends.
func (r *Runner) mirror(ctx context.Context, id string, feed *live.Feed) {
	for revision := int64(0); ; {
		record, err := r.store.Head(ctx, id)
		if err == nil && record.Revision != revision {
			if record, err = r.store.Get(ctx, id); err == nil {
				revision = record.Revision
				feed.Advance(record.Task)
			}
		}
		switch {
		case ctx.Err() != nil:
			return
		case errors.Is(err, taskstore.ErrNotFound):
			feed.Break(err)
			return
		case err != nil:
			feed.Break(&Interrupted{id, r.stored(err)})
			return
		case record.Status.State.Settled() || !routines.Sleep(ctx, pollInterval):
			return
		}
	}
}
