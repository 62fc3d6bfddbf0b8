package taskrun

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskstore"
)

// Cancel ends a task and all that it delegated, and returns it as it ended. The
// caller has checked that the user may.
func (r *Runner) Cancel(ctx context.Context, id string, by identity.Claims) (taskstore.Record, error) {
	for asked := time.Now(); ; {
		record, err := r.store.Get(ctx, id)
		if err != nil {
			return record, r.stored(err)
		}
		turn := r.running(id)
		switch state := record.Status.State; {
		case state == a2a.StateCanceled:
			return record, nil
		case state.Ended():
			return record, &a2a.Error{Code: a2a.CodeTaskNotCancelable, Message: "The task is already " + string(state)}
		case turn != nil && record.Runner == r.id:
			turn.cancel()
			_, err = turn.feed.Wait(ctx)
		case state.Waiting() || !r.canTakeOver(record):
			err = r.cancelUnheard(ctx, record, by)
		case record.Turn.Instance == "" && time.Since(asked) < lease:
			// Its follower may be about to store the acknowledgement. A takeover before
			// that sends the message again, and another replica of the agent would run it.
			if !routines.Sleep(ctx, pollInterval) {
				err = context.Cause(ctx)
			}
		default: // Only a replica that follows the task hears how it ends.
			record.Turn.Cancel = true
			err = r.takeOver(ctx, record)
		}
		_, refused := errors.AsType[*a2a.Error](err)
		if errors.Is(err, taskstore.ErrChanged) && !routines.Sleep(ctx, firstSave) {
			err = context.Cause(ctx)
		}
		if err != nil && !refused && !errors.Is(err, taskstore.ErrChanged) {
			return record, err
		}
	}
}

// cancelUnheard ends a task in the store, whatever its agent makes of that.
func (r *Runner) cancelUnheard(ctx context.Context, record taskstore.Record, by identity.Claims) error {
	record.Turn.Cancel = true
	r.fail(&record, "", "")
	err := r.stored(r.store.Update(context.WithoutCancel(ctx), &record))
	if err == nil {
		r.tellToStop(record, by)
	}
	return err
}

// tellToStop sends a cancel without waiting. If that is lost, the task lapses at
// its agent.
func (r *Runner) tellToStop(record taskstore.Record, by identity.Claims) {
	exchange, err := r.open(r.group.Context(), record, by, a2a.Request{Method: a2a.CancelTask})
	if err != nil {
		r.log.Warn("could not tell an agent that its task has ended", zap.String("task_id", record.ID), zap.Error(err))
		return
	}
	exchange.Abandon()
}
