package caller

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// renewal is a newer token on its way to the agent. It is sent until the agent
// confirms one of the sendings.
type renewal struct {
	wanted bool
	due    time.Time
	pause  time.Duration
	ids    []string
}

func (r *renewal) waiting() bool { return len(r.ids) > 0 }

func (r *renewal) sent(id string) {
	r.ids = append(r.ids[max(0, len(r.ids)+1-maxRenewalsOut):], id)
}

func (r *renewal) confirm(id string) {
	if slices.Contains(r.ids, id) {
		*r = renewal{}
	}
}

// Renew says that [Call.Sign] now makes links that last longer, and has one sent
// to the agent. It does nothing once the turn's authority has ended.
func (e *Exchange) Renew() {
	if e.on(lifecycle.Renew).Has(lifecycle.Extend) {
		e.inbox.raise(&e.inbox.renewed)
	}
}

// renew sends a renewal that is due, and says how long until the next.
func (e *Exchange) renew(ctx context.Context, now time.Time) (time.Duration, *Failure) {
	r := &e.renewal
	if e.inbox.renewed.Swap(false) {
		*r = renewal{wanted: !e.unsigned}
	}
	switch {
	case !r.wanted:
		return longSilence, nil
	case now.Before(r.due):
		return r.due.Sub(now), nil
	}
	r.pause = min(max(2*r.pause, reorderWindow), longestRepeat)
	r.due = now.Add(r.pause)
	if !e.announces(e.instance, trustcard.FeatureRenewal) { // Its card may yet come.
		return r.pause, nil
	}
	signed, err := e.sign(a2a.Request{Method: taskwire.MethodRenew, Metadata: e.follows()}, attempt{to: e.instance})
	if refusal, ok := errors.AsType[*identity.Refusal](err); ok && refusal.Reason == identity.BrokenChain {
		return 0, e.fail(string(identity.MissingScope), "was given scopes that the user no longer holds")
	}
	if err != nil {
		e.fault = err
		return r.pause, nil //nolint:nilerr // It is signed again after the pause.
	}
	r.sent(signed.ID)
	_ = e.publish(ctx, signed.Message) // It goes again until it is confirmed.
	return r.pause, nil
}
