package registry

import (
	"context"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// listFeed is how a registry hears the revocation list. In a large mesh the IAM
// service answers a sync on a topic aside. A narrowed registry listens there only
// while it needs the whole list, so one component's start does not send it to all.
type listFeed struct {
	mu      sync.Mutex
	stopAll func() // set while it hears every revocations topic
	issuer  string // whose main topic it hears besides
	stopOne func()
}

func (r *Registry) subscribeToList(ctx context.Context, filter broker.Filter) (stop func(), err error) {
	return r.feed.conn.Subscribe(ctx, broker.Subscription{Filter: filter, Handler: r.hearRevocations})
}

// followList is how a registry starts.
func (r *Registry) followList(ctx context.Context) (err error) {
	if r.cfg.IgnoreRevocations {
		return nil
	}
	l := &r.feed.lists
	l.mu.Lock()
	defer l.mu.Unlock()
	if r.feed.narrowed.Load() && r.cfg.IAM != "" {
		err = r.followIssuer(ctx, r.cfg.IAM)
	}
	if err == nil {
		l.stopAll, err = r.subscribeToList(ctx, r.cfg.Namespace.AllRevocations())
	}
	return err
}

func (r *Registry) followIssuer(ctx context.Context, id string) error {
	issuer, err := trustcard.NewComponent(trustcard.IAM, id)
	if err != nil {
		return err
	}
	stop, err := r.subscribeToList(ctx, r.cfg.Namespace.Revocations(issuer).Filter())
	if l := &r.feed.lists; err == nil {
		end(&l.stopOne)
		l.issuer, l.stopOne = id, stop
	}
	return err
}

func end(stop *func()) {
	if *stop != nil {
		(*stop)()
		*stop = nil
	}
}

// listWishes are the properties of a sync request to an IAM service.
func (r *Registry) listWishes() broker.Properties {
	wishes := broker.Properties{}.With(revwire.PropAside, revwire.Yes)
	if held := r.revoked.list.Load(); held.version != 0 {
		wishes = wishes.With(revwire.PropHeld, revwire.Name(held.issuer, held.version))
	}
	return wishes
}

// wantsList reports whether the list is in doubt or half-way to stale.
func (r *Registry) wantsList() bool {
	return r.revoked.holdUntil.Load() != nil || r.cfg.Now().Sub(r.revoked.list.Load().heard) > r.cfg.RevocationsMaxAge/2
}

// tuneList fits a narrowed registry's subscriptions to what it needs now. After
// a failure it hears no less than before, and the next call tries again.
func (r *Registry) tuneList(ctx context.Context) {
	f := r.feed
	if !f.narrowed.Load() || r.cfg.IgnoreRevocations || !f.conn.Connected() {
		return
	}
	l := &f.lists
	l.mu.Lock()
	defer l.mu.Unlock()
	if ctx.Err() != nil { // The feed has stopped.
		return
	}
	attempt, cancel := context.WithTimeout(ctx, subscribeTimeout)
	defer cancel()
	issuer := r.revoked.list.Load().issuer
	r.revoked.mu.Lock()
	settled := issuer != "" && slices.Equal(r.allowedIssuers(issuer), []string{issuer})
	r.revoked.mu.Unlock()
	var err error
	switch wanted := r.wantsList(); {
	case (wanted || !settled) && l.stopAll == nil:
		if l.stopAll, err = r.subscribeToList(attempt, r.cfg.Namespace.AllRevocations()); err == nil && !wanted {
			r.doubt() // Another service may have taken over unheard.
		}
	case wanted || !settled:
	case l.issuer != issuer:
		if err = r.followIssuer(attempt, issuer); err == nil {
			r.doubt() // An earlier change may still wait in the subscription that is to end.
		}
	default:
		end(&l.stopAll)
	}
	if err != nil && ctx.Err() == nil {
		r.cfg.Logger.Warn("could not subscribe to the revocation list", zap.Error(err))
	}
}

func (l *listFeed) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	end(&l.stopAll)
	end(&l.stopOne)
}
