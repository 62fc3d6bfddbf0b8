package taskrun

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskstore"
)

// Cancel ends a task and all that it delegated, and returns it as it ended. The
// caller has checked that whoever asks may. The agent is not told who that is: the
// cancel's token comes from the task's own grant.
func (r *Runner) Cancel(ctx context.Context, id string) (taskstore.Record, error) {
	for {
		record, err := r.store.Get(ctx, id)
		if err != nil {
			return record, r.stored(err)
		}
		turn := r.running(id)
		switch step := stateOf(record).On(lifecycle.Cancel); {
		case !step.Allowed:
			return record, &a2a.Error{Code: a2a.CodeTaskNotCancelable, Message: "The task is already " + string(record.Status.State)}
		case stateOf(record).Ended():
			return record, nil
		case turn != nil && record.Runner == r.id:
			turn.cancel()
			_, err = turn.feed.Wait(ctx)
		case step.Next.Ended() || record.Status.State == a2a.StateSubmitted || record.Turn.Cancel || !r.canTakeOver(record):
			err = r.cancelUnheard(ctx, record)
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
func (r *Runner) cancelUnheard(ctx context.Context, record taskstore.Record) error {
	state := stateOf(record)
	return r.endUnheard(context.WithoutCancel(ctx), &record, state.CancelNow(), "", "")
}

// endUnheard carries out a step that ends a task which this replica does not follow.
func (r *Runner) endUnheard(ctx context.Context, record *taskstore.Record, step lifecycle.Step, reason, text string) error {
	// A replica that died while it cancelled the task may not have got its notice out.
	inTurn, grant := !record.Status.State.Settled(), r.grantOf(record.Turn)
	r.fail(record, step.Next, reason, text)
	if err := r.store.Update(ctx, record); err != nil {
		return r.stored(err)
	}
	if inTurn {
		r.announceEnd(record.Agent, grant)
	}
	// Our agents end a revoked task by themselves. One that follows no list has to be told.
	if step.Has(lifecycle.Stop) && (reason != string(identity.Revoked) || r.cfg.Calls.Unsigned(record.Agent)) {
		r.tellToStop(*record, grant)
	}
	return nil
}

// tellToStop sends a cancel without waiting.
func (r *Runner) tellToStop(record taskstore.Record, grant taskstore.Grant) {
	call, err := r.callFor(record, grant)
	if err != nil {
		r.log.Warn("could not tell an agent that its task has ended", zap.String("task_id", record.ID), zap.Error(err))
		return
	}
	call.Sign = func(out identity.Outgoing) (identity.Signed, error) { return r.sign(record.Turn.User, grant, out) }
	r.calls.Stop(call)
}
