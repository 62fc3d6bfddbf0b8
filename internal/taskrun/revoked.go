package taskrun

import (
	"cmp"
	"context"
	"errors"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/registry"
)

var errRevoked = errors.New("the task, its user or its agent has been revoked")

// revoked judges a turn by when it began, not by a token signed for it since.
func (r *Runner) revoked(id string, turn taskstore.Turn) bool {
	list := r.member.Registry()
	return list.Revoked(registry.RevokedTask, id) || list.UserRevoked(turn.User.Subject, turn.User.IdP, cmp.Or(turn.User.AuthTime, turn.Started))
}

// whenRevoked calls stop if a turn is revoked, now or before unwatch is called.
func (r *Runner) whenRevoked(id string, turn taskstore.Turn, stop context.CancelCauseFunc) (unwatch func()) {
	check := func([]registry.Revocation) {
		if r.revoked(id, turn) {
			stop(errRevoked)
		}
	}
	defer check(nil)
	return r.member.Registry().OnRevoked(check)
}

// endRevoked cancels a record. Our agents cancel it by themselves, and would
// refuse a message for it; one that follows no list has to be told.
func (r *Runner) endRevoked(record *taskstore.Record) {
	record.Turn.Cancel = true
	if r.fail(record, string(identity.Revoked), errRevoked.Error()); r.cfg.Calls.Unsigned(record.Agent) && r.revoked(record.ID, record.Turn) {
		r.tellToStop(*record, record.Turn.User)
	}
}

// current reads a task. One that was revoked while nobody ran it ends here.
func (r *Runner) current(ctx context.Context, id string) (taskstore.Record, error) {
	for {
		record, err := r.store.Get(ctx, id)
		if err != nil || !record.Status.State.Waiting() || !r.revoked(id, record.Turn) {
			return record, err
		}
		r.endRevoked(&record)
		if err := r.store.Update(ctx, &record); !errors.Is(err, taskstore.ErrChanged) {
			return record, err
		}
	}
}
