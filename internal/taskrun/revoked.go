package taskrun

import (
	"cmp"
	"context"
	"errors"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/registry"
)

const revokedText = "the task, its user or its agent has been revoked"

// revoked judges a turn by when it began, not by a token signed for it since.
func (r *Runner) revoked(id string, turn taskstore.Turn) bool {
	list := r.member.Registry()
	return list.Revoked(registry.RevokedTask, id) || list.UserRevoked(turn.User.Subject, turn.User.IdP, cmp.Or(turn.User.AuthTime, turn.Started))
}

// endWhenRevoked ends the turn if it is revoked, now or before unwatch is called.
func (t *run) endWhenRevoked() (unwatch func()) {
	r, turn := t.runner, t.record.Turn
	check := func([]registry.Revocation) {
		if r.revoked(t.id, turn) {
			t.exchange.Revoke(revokedText)
		}
	}
	defer check(nil)
	return r.member.Registry().OnRevoked(check)
}

// current reads a task. One that was revoked while nobody ran it ends here.
func (r *Runner) current(ctx context.Context, id string) (taskstore.Record, error) {
	for {
		record, err := r.store.Get(ctx, id)
		if err != nil || stateOf(record) != lifecycle.Waiting || !r.revoked(id, record.Turn) {
			return record, r.stored(err)
		}
		err = r.endUnheard(ctx, &record, lifecycle.Waiting.On(lifecycle.Revoke), string(identity.Revoked), revokedText)
		if !errors.Is(err, taskstore.ErrChanged) {
			return record, err
		}
	}
}
