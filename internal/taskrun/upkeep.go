package taskrun

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/diskfull"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskstore"
)

// every runs a chore now and at each interval. It logs a lasting fault once.
func (r *Runner) every(interval time.Duration, chore string, f func(context.Context) error) {
	r.group.Go(func(ctx context.Context) {
		for failing := false; ; {
			err := f(ctx)
			if err != nil && !failing && ctx.Err() == nil {
				r.log.Error("could not "+chore+"; trying again", zap.Error(diskfull.Explain(err)))
			}
			if failing = err != nil; !routines.Sleep(ctx, interval) {
				return
			}
		}
	})
}

func (r *Runner) beat(ctx context.Context) error {
	err := r.store.Beat(ctx, r.id, lease)
	if r.pulse.note(err == nil, time.Now()); err != nil || r.member.Settings().Disabled {
		return err
	}
	return r.shareKeys(ctx)
}

// sharedKey is the key that this replica last put in the store, and when.
type sharedKey struct {
	id string
	at time.Time
}

// shareKeys has every replica's card list the keys of all, for as long as a
// token signed with one can be valid. A turn that runs longer gets new tokens.
func (r *Runner) shareKeys(ctx context.Context) error {
	ring, settings, gateway := r.member.Keys(), r.member.Settings(), r.member.Component().ID()
	if own := ring.Current().Public(); own.ID() != r.shared.id || time.Since(r.shared.at) > shareInterval {
		point, err := own.ECDSA().Bytes()
		if err == nil {
			err = r.store.ShareKey(ctx, gateway, point, settings.TokenTTL+2*settings.ClockSkew+2*shareInterval)
		}
		if err != nil {
			return err
		}
		r.shared = sharedKey{own.ID(), time.Now()}
	}
	points, err := r.store.SharedKeys(ctx, gateway)
	if err != nil {
		return err
	}
	keys := make([]*ecdsa.PublicKey, len(points))
	for i, point := range points {
		if keys[i], err = ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point); err != nil {
			return fmt.Errorf("a row of gateway_keys is damaged: %w", err)
		}
	}
	return ring.ListAlso(keys)
}

func (r *Runner) prune(ctx context.Context) error {
	for {
		if more, err := r.store.Prune(ctx, r.now().Add(-r.cfg.Retention)); err != nil || !more {
			return err
		}
	}
}

// adoptOrphans takes over the running tasks that no live replica follows. One
// that cannot be taken holds up no other.
func (r *Runner) adoptOrphans(ctx context.Context) error {
	ids, fault := r.store.Orphans(ctx, r.id)
	for _, orphan := range ids {
		if r.running(orphan.ID) != nil || !r.member.Conn().Connected() || orphan.Runner != r.id && !r.pulse.steady(time.Now()) {
			continue
		}
		record, err := r.store.Get(ctx, orphan.ID)
		// The task's next turn may have begun here meanwhile.
		if err == nil && record.Runner == orphan.Runner && r.running(orphan.ID) == nil {
			err = r.takeOver(ctx, record)
		}
		if errors.Is(err, ErrFull) || errors.Is(err, ErrStopping) || errors.Is(err, ErrStore) || ctx.Err() != nil {
			return nil //nolint:nilerr // They are logged, or no fault; the next round tries again.
		} else if err != nil && !errors.Is(err, taskstore.ErrChanged) {
			fault = fmt.Errorf("task %s: %w", orphan.ID, err)
		}
	}
	return fault
}

// canTakeOver is false once the turn's time is up, and where the message might run
// twice: at an agent with unsigned replies, or one that may have forgotten it. A
// message is sent again only while its grant lasts.
func (r *Runner) canTakeOver(record taskstore.Record) bool {
	now, grant := r.now(), r.grantOf(record.Turn)
	switch {
	case r.cfg.Calls.Unsigned(record.Agent), !now.Before(grant.Deadline):
		return false
	case record.Status.State != a2a.StateSubmitted:
		return true
	}
	return now.Before(grant.Until) && (now.Sub(record.Turn.Started) < resendWindow || record.Turn.Instance != "")
}

// takeOver makes this replica a running task's follower, or fails the task.
func (r *Runner) takeOver(ctx context.Context, record taskstore.Record) error {
	if !r.canTakeOver(record) {
		return r.endUnheard(ctx, &record, stateOf(record).On(lifecycle.Abort), reasonRestarted,
			"the gateway stopped while the task ran, and cannot pick it up again: send it anew")
	}
	request := a2a.Request{Method: a2a.SubscribeToTask}
	if record.Status.State == a2a.StateSubmitted { // The agent may or may not have it, and runs it once.
		request = resend(record, a2a.SendStreamingMessage)
	}
	record.Runner = r.id
	turn := r.newRun(record)
	turn.takenOver = true
	err := turn.start(ctx, request, r.store.Update)
	if err == nil {
		r.log.Info("took over a task", zap.String("task_id", record.ID))
	}
	return err
}
