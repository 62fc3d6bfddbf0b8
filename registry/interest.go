package registry

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Interest lets a registry stop following every card in a mesh of more than 64
// components. It then follows gateways, IAM services, hubs and its Peers, and
// any other component from when [Registry.Resolve], [Registry.Sync] or
// [Registry.ReplicaRevoked] needs it until it has gone unused for an hour.
type Interest struct {
	// Peers are followed for good. Name those that do not answer a sync request,
	// or what they sign is refused until their next card.
	Peers []trustcard.Component
	// MeshSize is the number of components, if that is known. Without it the
	// registry follows all until it has heard enough of them.
	MeshSize int
}

// fewTypes are those of which even a large mesh has few.
var fewTypes = []trustcard.Type{trustcard.Gateway, trustcard.IAM, trustcard.Hub}

// selection is whose cards a registry hears.
type selection struct {
	narrowed atomic.Bool
	crowded  routines.Signal

	mu      sync.Mutex // taken before the registry's own
	watches map[trustcard.Component]*watch
}

// Crowded reports whether the mesh is known to have had more than 64 components.
func (r *Registry) Crowded() bool { return r.crowded.Load() }

func (r *Registry) hearCard(m broker.Message) {
	err := r.Accept(m)
	// Even a line that is left out of the log costs more than the drop.
	if err != nil && (!errors.Is(err, errPastShare) || r.feed.dropLines.Allow()) {
		r.cfg.Logger.Warn("refused a card", zap.Stringer("topic", m.Topic), zap.Error(err))
	}
}

// followCards subscribes until the feed stops. ctx limits only the wait for that.
func (r *Registry) followCards(ctx context.Context) error {
	f, follow := r.feed, r.followAll
	if r.cfg.Interest != nil && r.Crowded() {
		follow = r.followFew
	}
	stop, err := follow(ctx)
	if err != nil {
		return err
	}
	f.group.Go(func(ctx context.Context) {
		if r.cfg.Interest != nil && !f.narrowed.Load() {
			stop = r.narrowOnceCrowded(ctx, stop)
		}
		<-ctx.Done()
		stop()
	})
	return nil
}

func (r *Registry) followAll(ctx context.Context) (stop func(), err error) {
	return r.feed.conn.Subscribe(ctx, broker.Subscription{Filter: r.cfg.Namespace.Cards(), Handler: r.hearCard})
}

// followFew subscribes to all at once, since a crowd's cards may be pouring in meanwhile.
func (r *Registry) followFew(ctx context.Context) (stop func(), err error) {
	var filters []broker.Filter
	for _, typ := range fewTypes {
		filters = append(filters, r.cfg.Namespace.CardsOf(typ))
	}
	for _, peer := range r.cfg.Interest.Peers {
		if own := r.cfg.Namespace.Card(peer).Filter(); !slices.Contains(fewTypes, peer.Type()) && !slices.Contains(filters, own) {
			filters = append(filters, own)
		}
	}
	made := make([]func(), len(filters))
	var subscribing errgroup.Group
	for i, filter := range filters {
		subscribing.Go(func() (err error) {
			made[i], err = r.feed.conn.Subscribe(ctx, broker.Subscription{Filter: filter, Handler: r.hearCard})
			return err
		})
	}
	stop = func() {
		for _, undo := range made {
			if undo != nil {
				undo()
			}
		}
	}
	if err := subscribing.Wait(); err != nil {
		stop()
		return nil, fmt.Errorf("follow chosen cards: %w", err)
	}
	r.feed.narrowed.Store(true)
	return stop, nil
}

// narrowOnceCrowded returns what ends the subscriptions that stand afterwards.
func (r *Registry) narrowOnceCrowded(ctx context.Context, stopAll func()) (stop func()) {
	select {
	case <-ctx.Done():
		return stopAll
	case <-r.feed.crowded:
	}
	stop, err := r.followFew(ctx)
	if err != nil {
		if ctx.Err() == nil {
			r.cfg.Logger.Warn("following every card of a large mesh", zap.Error(err))
		}
		return stopAll
	}
	stopAll()
	r.cfg.Logger.Info("the mesh is large: following only the cards in use")
	r.tendWatches()
	return stop
}

// hearsAnyway reports whether a component's cards come without a watch.
func (r *Registry) hearsAnyway(c trustcard.Component) bool {
	return r.feed == nil || !r.feed.narrowed.Load() || slices.Contains(fewTypes, c.Type()) || slices.Contains(r.cfg.Interest.Peers, c)
}
