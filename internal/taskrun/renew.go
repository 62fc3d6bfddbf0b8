package taskrun

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// authority returns what the turn's tokens are made from now.
func (t *run) authority() (identity.Claims, taskstore.Grant) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.user, t.grant
}

// untilRenewal is how long until the grant is to be renewed.
func (t *run) untilRenewal() time.Duration {
	_, grant := t.authority()
	due, ok := renewalDue(grant, t.started)
	if !ok || t.runner.member.Settings().Disabled {
		return never
	}
	return max(due.Sub(t.runner.now()), minRenewalPause)
}

// renew asks IAM, stores its answer and only then signs under it. So a replica
// that has lost the task to another extends nothing. It returns the pause until
// the next try, and the store's error if there is one.
func (t *run) renew(ctx context.Context) (time.Duration, error) {
	r := t.runner
	t.catchUp()
	if t.record.Turn.Cancel {
		return never, nil
	}
	before, asked := t.record.Turn, r.now()
	retry := min(max(before.Grant.TokenTTL()/16, minRenewalPause), maxRenewalPause)
	user, err := r.cfg.Policy.Renew(ctx, t.record)
	if denial, denied := errors.AsType[*Denial](err); denied {
		t.exchange.End(denial.Reason, denial.Text)
		return never, nil
	}
	if err != nil {
		if ctx.Err() == nil {
			r.log.Warn("could not renew a task's token; trying again until it expires", zap.String("task_id", t.id), zap.Error(err))
		}
		return retry, nil
	}
	if ctx.Err() != nil { // The turn has ended meanwhile.
		return never, nil //nolint:nilerr // Only an error of the store is returned.
	}
	turn := &t.record.Turn
	turn.User, turn.Grant = user, extended(before.Grant, r.cfg.Policy.Terms(t.record.Agent).TokenTTL, asked)
	turn.Grant.Renewed = asked
	if err := t.write(ctx, r.store.Update); err != nil {
		t.record.Turn = before
		return retry, err
	}
	t.mu.Lock()
	if !t.ended { // The notice of its end speaks only of the tokens so far.
		t.user, t.grant = turn.User, turn.Grant
	}
	t.mu.Unlock()
	t.exchange.Renew()
	return t.untilRenewal(), nil
}

// turnEnded is the end of the grant.
func (t *run) turnEnded() {
	t.mu.Lock()
	t.ended = true
	grant := t.grant
	t.mu.Unlock()
	t.runner.announceEnd(t.agent, grant)
}

// limit ends the turn when its time is up or its grant has lapsed, whatever its
// agent does, until stop is called. The agent gets a moment to say so itself.
func (t *run) limit() (stop func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	left, _ := t.timeLeft()
	t.timer = time.AfterFunc(max(left, 0)+limitGrace, t.endIfOverdue)
	return func() { t.timer.Stop() }
}

// timeLeft needs the lock. lapses says that the grant runs out before the turn's time does.
func (t *run) timeLeft() (left time.Duration, lapses bool) {
	settings := t.runner.member.Settings()
	end, lapse := t.grant.Deadline, t.grant.Until.Add(settings.ClockSkew)
	lapses = !settings.Disabled && lapse.Before(end)
	if lapses {
		end = lapse
	}
	return end.Sub(t.runner.now()), lapses
}

func (t *run) endIfOverdue() {
	t.mu.Lock()
	left, lapses := t.timeLeft()
	allowed := t.grant.Deadline.Sub(t.started)
	if left > 0 && !t.ended {
		t.timer.Reset(left + limitGrace)
	}
	t.mu.Unlock()
	switch {
	case left > 0:
	case lapses:
		t.exchange.End(string(identity.Expired), taskwire.ExpiredText)
	default:
		t.exchange.End(taskwire.ReasonTimeout, taskwire.TimeoutText(allowed))
	}
}
