package agent

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/task/notice"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
)

// endWithdrawnTasks looks at the tasks after each new revocation, and at the running
// ones after each notice of ended turns. A task that is admitted meanwhile looks at
// itself before its handler runs.
func (s *server) endWithdrawnTasks(ctx context.Context) error {
	revoked, ended := routines.NewSignal(), routines.NewSignal()
	unfollow, err := notice.Follow(ctx, s.member, s.member.Verifier, func([]notice.Ended) { ended.Raise() })
	if err != nil {
		return err
	}
	remove := s.member.Registry().OnRevoked(func([]registry.Revocation) { revoked.Raise() })
	s.group.Go(func(ctx context.Context) {
		defer unfollow()
		defer remove()
		for {
			var affected []*record
			select {
			case <-ctx.Done():
				return
			case <-revoked:
				affected = s.tasks.unendedNow()
			case <-ended:
				affected = s.tasks.runningNow()
			}
			for _, rec := range affected {
				rec.endIfWithdrawn()
			}
		}
	})
	return nil
}

// endIfWithdrawn reports whether it ended the task.
func (r *record) endIfWithdrawn() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.settleIfWithdrawn()
}

// withdrawal says why the task has lost its authority, if it has. A waiting task
// outlives the end of its turn, but not a revocation of any turn.
func (r *record) withdrawal() error {
	member := r.server.member
	for _, turn := range r.turns {
		if err := member.CheckRevoked(turn); err != nil {
			return err
		}
	}
	if r.turn == nil {
		return nil
	}
	if chain := r.turn.chain(); chain != r.turn.request.Request {
		if err := member.CheckRevoked(chain); err != nil {
			return err
		}
	}
	return member.CheckEnded(r.turn.chain())
}

// settleIfWithdrawn needs the lock.
func (r *record) settleIfWithdrawn() bool {
	refusal, withdrawn := errors.AsType[*identity.Refusal](r.withdrawal())
	if !withdrawn {
		return false
	}
	member, text := r.server.member, "the task that this one works for has ended"
	if refusal.Reason == identity.Revoked {
		text, refusal.TaskID = "the task's authority was revoked", r.state.ID
		member.Logger().Warn("cancelled a task", zap.String("task_id", r.state.ID), zap.Error(refusal))
		r.server.reports.Refused(refusal)
	}
	if r.turn == nil { // Those who followed the last turn have had its final reply.
		r.streams = nil
	}
	r.settle(r.phase.Apply(lifecycle.Revoke), taskwire.Remark(a2a.StateCanceled, text, member.Now()), string(refusal.Reason))
	return true
}
