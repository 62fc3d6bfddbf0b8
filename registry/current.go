package registry

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/trustcard"
)

// ErrRevocationsStale reports that a revocation list is required, and that there
// is none or it is too old to go by.
var ErrRevocationsStale = errors.New("the revocation list is not current")

var errCatchingUp = fmt.Errorf("%w: an update may have been missed, and is being fetched", ErrRevocationsStale)

// RevocationsCurrent returns nil if the list can be relied on or none is
// required, and else [ErrRevocationsStale]. Just after a start, a reconnect or a
// missed update it waits for a fresh list, for at most two seconds.
//
// A list is required when [Config.IAM] is set, when there has been one, and
// while a gateway's card names an IAM service.
func (r *Registry) RevocationsCurrent() error {
	err := r.RevocationsCurrentNow()
	if errors.Is(err, errCatchingUp) {
		r.catchUp(r.feed.group.Context())
		err = r.RevocationsCurrentNow()
	}
	return err
}

// RevocationsCurrentNow is [Registry.RevocationsCurrent] without the wait.
// [Registry.Resolve] knows the error for which waiting may help.
func (r *Registry) RevocationsCurrentNow() error {
	if r.revoked.away.Load() && r.feed.conn.Connected() {
		r.doubt()
	}
	// Writers store the list before they end a hold, so read in the other order.
	holding := r.holdLeft() > 0
	held, now := r.revoked.list.Load(), r.cfg.Now()
	switch {
	case !r.required(held, now):
		return nil
	case holding:
		return errCatchingUp
	case held.version == 0:
		return fmt.Errorf("%w: none has come yet: check that the IAM service is running", ErrRevocationsStale)
	case now.Sub(held.heard) > r.cfg.RevocationsMaxAge:
		return fmt.Errorf("%w: it was last heard at %s, over %s ago: check that the IAM service %s is running",
			ErrRevocationsStale, stamp(held.heard), r.cfg.RevocationsMaxAge, held.issuer)
	}
	return nil
}

// RevocationsHeard is when the list was last known to be current, or the zero
// time if there has been none.
func (r *Registry) RevocationsHeard() time.Time { return r.revoked.list.Load().heard }

// AwaitRevocations is how a component starts. If a list is required it waits up
// to two seconds for a fresh one and, if [Config.IAM] is set and none is stored,
// for as long as it takes.
func (r *Registry) AwaitRevocations(ctx context.Context) error {
	r.catchUp(ctx)
	for r.cfg.IAM != "" && r.revoked.list.Load().version == 0 {
		if err := ctx.Err(); err != nil {
			return fmt.Errorf("waiting for a first revocation list: check that the IAM service %s is running: %w", r.cfg.IAM, err)
		}
		r.cfg.Logger.Warn("not ready: waiting for a first revocation list; check that the IAM service is running", zap.String("iam", r.cfg.IAM))
		round, cancel := context.WithTimeout(ctx, waitingLogInterval)
		r.changed.Until(round, func() bool { return r.revoked.list.Load().version != 0 })
		cancel()
	}
	return nil
}

func (r *Registry) required(held *list, now time.Time) bool {
	if r.revoked.expected || held.version != 0 {
		return true
	}
	until := r.revoked.namedUntil.Load()
	return until != nil && until.After(now)
}

func (r *Registry) holdLeft() time.Duration {
	if until := r.revoked.holdUntil.Load(); until != nil {
		return time.Until(*until)
	}
	return 0
}

// catchUp returns when requests need be held no longer, or ctx ends.
func (r *Registry) catchUp(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, r.holdLeft())
	defer cancel()
	r.changed.Until(ctx, func() bool { return !errors.Is(r.RevocationsCurrentNow(), errCatchingUp) })
}

// doubt notes that an update may have been missed. It never lengthens a hold.
func (r *Registry) doubt() {
	if r.feed != nil && r.holdLeft() <= 0 {
		r.revoked.holdUntil.Store(new(time.Now().Add(holdTimeout)))
		r.revoked.ask.Raise()
	}
	r.revoked.away.Store(false)
}

// noteIAM must run before the card is trusted, or a request could slip between.
func (r *Registry) noteIAM(card trustcard.Card, now time.Time) {
	if card.Component.Type() != trustcard.Gateway || r.cfg.IgnoreRevocations {
		return
	}
	s := &r.revoked
	s.mu.Lock()
	defer s.mu.Unlock()
	if card.IAM != "" && !r.required(s.list.Load(), now) {
		s.holdUntil.Store(nil)
		r.doubt()
	}
	if from := (replica{card.Component, card.Instance}); len(s.naming) < maxNamingCards || s.naming[from].IAM != "" {
		s.naming[from] = card
	}
	maps.DeleteFunc(s.naming, func(_ replica, c trustcard.Card) bool { return c.IAM == "" || !c.ExpiresAt.After(now) })
	var until time.Time
	for _, c := range s.naming {
		if c.ExpiresAt.After(until) {
			until = c.ExpiresAt
		}
	}
	s.namedUntil.Store(&until)
}

func (r *Registry) hearRevocations(m broker.Message) {
	r.Resolve(m.Size(), func() error { return r.AcceptRevocations(m) }, func(err error) {
		if err != nil {
			r.cfg.Logger.Warn("refused a revocation list", zap.Stringer("topic", m.Topic), zap.Error(err))
		} else if !r.wantsList() { // At once, since more copies may be queued behind this one.
			r.tuneList(r.feed.group.Context())
		}
	})
}

// keepCurrent asks for the list while it is in doubt or half-way to stale, and
// less often the longer that no answer comes.
func (r *Registry) keepCurrent(ctx context.Context) {
	tick := time.NewTicker(askCooldown / 2)
	defer tick.Stop()
	asked, pause := time.Now(), askCooldown // Follow has just asked.
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.revoked.ask:
			pause = askCooldown / 4
		case <-tick.C:
			if !r.feed.conn.Connected() {
				r.revoked.away.Store(true)
			}
		}
		r.tuneList(ctx)
		switch {
		case !r.wantsList() || !r.required(r.revoked.list.Load(), r.cfg.Now()):
			pause = askCooldown
		case time.Since(asked) >= pause:
			r.publishAsk(ctx, r.cfg.Namespace.SyncAll(trustcard.IAM))
			asked, pause = time.Now(), min(max(2*pause, askCooldown), longestAskPause)
		}
	}
}
