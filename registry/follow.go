package registry

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

// feed is a registry's tie to the broker.
type feed struct {
	conn      broker.Conn
	group     *routines.Group
	unwatch   func()
	strangers *rate.Limiter
	peers     *rate.Limiter
	dropLines *rate.Limiter
	lists     listFeed
	shares    cardShares
	selection

	mu        sync.Mutex
	asked     map[broker.Topic]time.Time
	held      int
	heldBytes int
}

// Follow returns a registry fed by the broker until it is closed. It asks
// gateways and IAM services for their state now, and again whenever some may
// have been missed. ctx limits only the wait for the subscription.
func Follow(ctx context.Context, conn broker.Conn, cfg Config) (*Registry, error) {
	r := New(cfg)
	if err := r.loadList(); err != nil {
		return nil, err
	}
	stored := r.revoked.list.Load()
	r.feed = &feed{
		conn: conn, group: routines.NewGroup(ctx),
		strangers: rate.NewLimiter(strangerAsksPerSecond, strangerAskBurst), asked: map[broker.Topic]time.Time{},
		peers:     rate.NewLimiter(peerAsksPerSecond, peerAskBurst),
		dropLines: rate.NewLimiter(1, 1),
		selection: selection{crowded: routines.NewSignal(), watches: map[trustcard.Component]*watch{}},
	}
	starting := new(time.Now().Add(holdTimeout))
	r.revoked.holdUntil.Store(starting)
	err := r.followCards(ctx)
	if err == nil {
		err = r.followList(ctx)
	}
	if err != nil {
		r.feed.stop()
		return nil, fmt.Errorf("follow the cards and revocations: %w", err)
	}
	missed := routines.NewSignal()
	r.feed.unwatch = conn.Watch(func(e broker.Event) {
		if e.Kind == broker.Reconnected || e.Kind == broker.Dropped && r.mayFeed(e.Filter) {
			r.doubt()
			missed.Raise()
		}
	})
	r.revoked.holdUntil.CompareAndSwap(starting, new(time.Now().Add(holdTimeout))) // Subscribing may have taken long.
	r.feed.group.Go(r.keepCurrent)
	if r.cfg.RevocationsFile != "" {
		r.feed.group.Go(func(ctx context.Context) { r.keepSaved(ctx, stored) })
	}
	r.coldStart(ctx)
	r.feed.group.Go(func(ctx context.Context) {
		sweep := time.NewTicker(sweepInterval)
		defer sweep.Stop()
		// While cooling, a loss waits in the signal, so the last one is made good too.
		asked, cooled := routines.Signal(nil), time.After(askCooldown)
		for {
			select {
			case <-ctx.Done():
				return
			case <-cooled:
				asked, cooled = missed, nil
			case <-asked:
				r.coldStart(ctx)
				asked, cooled = nil, time.After(askCooldown)
			case <-sweep.C:
				r.sweep()
				r.feed.forgetAsks()
				r.feed.shares.sweep(r.cfg.Now())
			}
		}
	})
	return r, nil
}

// mayFeed is false for the connection's other subscriptions. A flood of requests
// loses no card and no revocation, so it must not have requests held.
func (r *Registry) mayFeed(filter broker.Filter) bool {
	within := func(all broker.Filter) bool {
		return strings.HasPrefix(filter.String(), strings.TrimRight(all.String(), "*/")+"/")
	}
	return filter == broker.Filter{} || within(r.cfg.Namespace.Cards()) || within(r.cfg.Namespace.AllRevocations())
}

// Close stops following the broker, and settles the messages that are held.
func (r *Registry) Close() {
	if r.feed != nil {
		r.feed.unwatch()
		r.feed.stop()
	}
}

func (f *feed) stop() {
	f.group.Stop()
	f.lists.close()
}

// Sync asks a component to publish its state again, unless it was asked within
// the last second. A registry fed by hand asks nobody.
func (r *Registry) Sync(ctx context.Context, c trustcard.Component) {
	if r.feed != nil && r.want(c) {
		r.ask(ctx, r.cfg.Namespace.Sync(c), nil)
	}
}

// coldStart leaves the cooldown to its caller: the answer to an earlier ask may
// be the very thing that was lost.
func (r *Registry) coldStart(ctx context.Context) {
	r.publishAsk(ctx, r.cfg.Namespace.SyncAll(trustcard.Gateway))
	r.tuneList(ctx)
	r.publishAsk(ctx, r.cfg.Namespace.SyncAll(trustcard.IAM))
}

func (r *Registry) publishAsk(ctx context.Context, topic broker.Topic) {
	ask := broker.Message{Topic: topic}
	if path.Dir(topic.String()) == path.Dir(r.cfg.Namespace.SyncAll(trustcard.IAM).String()) {
		ask.Properties = r.listWishes()
	}
	if err := r.feed.conn.Publish(ctx, ask); err != nil && !errors.Is(err, broker.ErrDisconnected) {
		r.cfg.Logger.Debug("could not ask for a card", zap.Stringer("topic", topic), zap.Error(err))
	}
}

// ask publishes a sync request, at most one per topic and cooldown. It reports
// false only when the limiter, if there is one, is what stopped it.
func (r *Registry) ask(ctx context.Context, topic broker.Topic, limiter *rate.Limiter) bool {
	f := r.feed
	f.mu.Lock()
	cooling := time.Since(f.asked[topic]) < askCooldown
	allowed := cooling || limiter == nil || limiter.Allow()
	if allowed && !cooling {
		f.asked[topic] = time.Now()
	}
	f.mu.Unlock()
	if allowed && !cooling {
		r.publishAsk(ctx, topic)
	}
	return allowed
}

func (f *feed) noteAsk(topic broker.Topic) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.asked[topic] = time.Now()
}

func (f *feed) forgetAsks() {
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.asked, func(_ broker.Topic, at time.Time) bool { return time.Since(at) >= askCooldown })
}
