package agent

import (
	"context"
	"errors"
	"slices"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
)

// endRevokedTasks looks at every task after each new revocation. A task that is
// admitted meanwhile looks at itself before its handler runs.
func (s *server) endRevokedTasks() {
	revoked := routines.NewSignal()
	remove := s.member.Registry().OnRevoked(func([]registry.Revocation) { revoked.Raise() })
	s.group.Go(func(ctx context.Context) {
		defer remove()
		for {
			select {
			case <-ctx.Done():
				return
			case <-revoked:
			}
			for _, rec := range s.tasks.unendedNow() {
				rec.endIfRevoked()
			}
		}
	})
}

// endIfRevoked reports whether it ended the task.
func (r *record) endIfRevoked() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.settleIfRevoked()
}

// settleIfRevoked needs the lock. What the task delegated under a revoked chain
// gets no cancel from here: that chain is the sub-task's too, so its agent ends it.
func (r *record) settleIfRevoked() bool {
	member := r.server.member
	at := slices.IndexFunc(r.turns, func(turn *identity.Request) bool { return member.CheckRevoked(turn) != nil })
	if at < 0 {
		return false
	}
	cause := member.CheckRevoked(r.turns[at])
	member.Logger().Warn("cancelled a task", zap.String("task_id", r.state.ID), zap.Error(cause))
	if refusal, ok := errors.AsType[*identity.Refusal](cause); ok {
		refusal.TaskID = r.state.ID
		r.server.reports.Refused(refusal)
	}
	if r.turn == nil { // Those who followed the last turn have had its final reply.
		r.streams = nil
	}
	r.settle(taskwire.Remark(a2a.StateCanceled, "the task's authority was revoked", member.Now()), string(identity.Revoked))
	return true
}
