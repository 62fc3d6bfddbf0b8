package registry

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/trustcard"
)

// watch is a narrowed registry's subscription to one component's cards. When it
// ends the cards go too, since a card that withdrew a key would not be heard.
type watch struct {
	end       context.CancelFunc
	listening atomic.Bool
	used      time.Time
	// suspect marks one that only an unverified message called for. Those are few,
	// brief, and displace no other.
	suspect bool
}

// want has a component's cards followed, and reports whether they are already.
// If not, the component is asked once they are. It never waits.
func (r *Registry) want(c trustcard.Component) (listening bool) {
	if r.hearsAnyway(c) {
		return true
	}
	f := r.feed
	f.selection.mu.Lock()
	defer f.selection.mu.Unlock()
	if w := f.watches[c]; w != nil {
		w.used, w.suspect = r.cfg.Now(), false
		return w.listening.Load()
	}
	if f.peers.Allow() {
		if len(f.watches) >= maxWatches {
			r.endWatch(r.leastNeeded())
		}
		r.startWatch(c, false)
	}
	return false
}

// suspect looks for an agent behind the id of a gateway that has no card, so that
// an agent who signs as a gateway is still named as one.
func (r *Registry) suspect(gateway trustcard.Component) {
	agent, err := trustcard.NewComponent(trustcard.Agent, gateway.ID())
	if err != nil || r.hearsAnyway(agent) {
		return
	}
	f := r.feed
	f.selection.mu.Lock()
	defer f.selection.mu.Unlock()
	suspects := 0
	for _, w := range f.watches {
		if w.suspect {
			suspects++
		}
	}
	if f.watches[agent] == nil && suspects < maxSuspects && len(f.watches) < maxWatches {
		r.startWatch(agent, true)
	}
}

// startWatch needs the selection's lock.
func (r *Registry) startWatch(c trustcard.Component, suspect bool) {
	f := r.feed
	ctx, end := context.WithCancel(f.group.Context())
	w := &watch{end: end, used: r.cfg.Now(), suspect: suspect}
	f.watches[c] = w
	f.group.Go(func(context.Context) {
		unsubscribe, err := f.conn.Subscribe(ctx, broker.Subscription{Filter: r.cfg.Namespace.Card(c).Filter(), Handler: r.hearCard})
		if err == nil {
			defer unsubscribe()
			f.noteAsk(r.cfg.Namespace.Sync(c))
			w.listening.Store(true)
			r.publishAsk(ctx, r.cfg.Namespace.Sync(c)) // The answer to an earlier ask had no way to us.
			<-ctx.Done()
			return
		}
		f.selection.mu.Lock()
		defer f.selection.mu.Unlock()
		if ctx.Err() == nil {
			r.cfg.Logger.Warn("could not follow a component's cards", zap.Stringer("component", c), zap.Error(err))
			r.endWatch(c)
		}
	})
}

// endWatch needs the selection's lock.
func (r *Registry) endWatch(c trustcard.Component) {
	r.feed.watches[c].end()
	delete(r.feed.watches, c)
	r.forget(c)
}

// leastNeeded is the watch that has gone unused the longest. Once half of them
// have brought no card it is one of those, so made-up names displace only each other.
func (r *Registry) leastNeeded() trustcard.Component {
	var all, cardless []trustcard.Component
	for c := range r.feed.watches {
		if all = append(all, c); r.entryOf(c) == nil {
			cardless = append(cardless, c)
		}
	}
	if len(cardless) >= maxWatches/2 {
		all = cardless
	}
	return slices.MinFunc(all, func(a, b trustcard.Component) int { return r.feed.watches[a].used.Compare(r.feed.watches[b].used) })
}

// tendWatches ends those that are idle. Of the cards that came before the
// registry narrowed, it follows those in use and forgets the rest.
func (r *Registry) tendWatches() {
	f, now := r.feed, r.cfg.Now()
	if f == nil || !f.narrowed.Load() {
		return
	}
	f.selection.mu.Lock()
	defer f.selection.mu.Unlock()
	for _, entries := range r.all {
		for _, e := range entries {
			switch w, used := f.watches[e.owner], e.used.Swap(false); {
			case r.hearsAnyway(e.owner):
			case w != nil && used && !w.suspect:
				w.used = now
			case w == nil && used && len(f.watches) < maxWatches:
				r.startWatch(e.owner, false)
			case w == nil:
				r.forget(e.owner)
			}
		}
	}
	for c, w := range f.watches {
		if idle := now.Sub(w.used).Abs(); idle > watchIdleTime || w.suspect && idle > holdTimeout {
			r.endWatch(c)
		}
	}
}
