package agent

import (
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// chain is the turn's newest verified request. All that the turn signs rests on it.
func (t *Task) chain() *identity.Request { return t.newest.Load() }

// renew gives the running turn a newer chain, and passes that on. It needs the lock.
func (r *record) renew(req request) *a2a.Error {
	t := r.turn
	if !r.phase.On(lifecycle.Renew).Has(lifecycle.Extend) || req.userKey() != r.user || req.terms.Turn != t.request.terms.Turn {
		return &a2a.Error{Code: a2a.CodeUnsupported, Message: "The renewal is for a turn that is not running"}
	}
	if req.Expires().After(t.chain().Expires()) { // A repeat, or one that was overtaken, changes nothing.
		t.newest.Store(req.Request)
		r.latest = req.Request
		t.limit.Reset(t.timeLeft())
		for exchange := range t.calls {
			exchange.Renew()
		}
	}
	r.server.signal(req.Replies(), taskwire.Signal{Request: req.id(), Renewed: true})
	return nil
}

// startClock has the turn end when its token expires or its time is up.
func (t *Task) startClock(now time.Time) {
	var lifetime time.Duration
	if !t.request.terms.Expires.IsZero() {
		lifetime = t.request.terms.Expires.Sub(now)
	}
	t.maxTime = t.record.server.member.Settings().TurnLimit(lifetime)
	t.deadline = time.Now().Add(t.maxTime)
	t.limit = time.AfterFunc(t.timeLeft(), t.endIfOverdue)
}

func (t *Task) timeLeft() time.Duration {
	left := time.Until(t.deadline)
	if expires := t.chain().Expires(); !expires.IsZero() {
		return min(left, expires.Sub(t.record.server.member.Now()))
	}
	return left
}

func (t *Task) endIfOverdue() {
	r := t.record
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.turn != t || r.settleIfWithdrawn() {
		return
	}
	switch left := t.timeLeft(); {
	case left > 0: // A renewal crossed the timer.
		t.limit.Reset(left)
	case time.Until(t.deadline) <= 0:
		r.abort(taskwire.ReasonTimeout, taskwire.TimeoutText(t.maxTime))
	default:
		r.abort(string(identity.Expired), taskwire.ExpiredText)
	}
}

// signHop signs for a sub-task or a hub. The hop lasts no longer than the turn may.
func (t *Task) signHop(from *identity.Request, scopes []string, out identity.Outgoing) (identity.Signed, error) {
	member := t.record.server.member
	if !out.Terms.Control {
		out.Terms.Expires = member.Now().Add(time.Until(t.deadline) + hopMargin)
	}
	return member.SignHop(from, scopes, out)
}
