// Package registry knows whose keys are trusted now, and what is revoked.
//
// [Follow] returns a registry that the broker keeps fed with Trust Cards and
// the revocation list.
// [Registry.Verify] checks a signature against it with no lock and no network
// call, and [Registry.Resolve] gives a message whose key is unknown one chance
// to wait for the card. [New] returns a registry fed by hand.
package registry

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/logcap"
	"github.com/trustmesh/trustmesh/internal/meshsize"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Config sets up a registry. Only Namespace is required.
type Config struct {
	Namespace trustcard.Namespace
	// ClockSkew is how far ahead of our clock a card may be issued. The default
	// is 300 s.
	ClockSkew time.Duration
	// MaxComponents caps the registry. The default is 100,000.
	MaxComponents int
	// Interest, if set, keeps a large mesh from costing [Follow] more than a small one.
	Interest *Interest

	// IAM is the id of the mesh's IAM service. Setting it makes a revocation list
	// required, and no other service's is taken.
	IAM string
	// RevocationsMaxAge is how long a list stays current after it was last heard.
	// The default is 15 minutes.
	RevocationsMaxAge time.Duration
	// RevocationsFile, if set, is where [Follow] keeps the list across restarts.
	RevocationsFile string
	// IgnoreRevocations is for a mesh that runs without trust: no list is
	// followed or required.
	IgnoreRevocations bool

	Now    func() time.Time // default time.Now
	Logger *zap.Logger      // default discards
}

// Registry holds the live cards of one namespace. It is safe for concurrent use.
type Registry struct {
	cfg Config

	// byID maps an id to a []entry, one per type. The slices and all that they
	// hold are replaced, never changed, so readers need no lock.
	byID    sync.Map
	mu      sync.Mutex // orders writers
	count   int
	crowded atomic.Bool
	swept   time.Time
	changed routines.Broadcast

	revoked revocations

	feed *feed // nil for a registry fed by hand
}

type entry struct {
	owner trustcard.Component
	cards []trustcard.Card // the latest heard first; ExpiresAt is when trust ends
	used  *atomic.Bool     // set by readers, and cleared by each sweep of a narrowed registry
}

// New returns an empty registry, to be fed through [Registry.Accept].
func New(cfg Config) *Registry {
	cfg.ClockSkew = cmp.Or(cfg.ClockSkew, defaultSkew)
	cfg.MaxComponents = cmp.Or(cfg.MaxComponents, defaultMaxComponents)
	cfg.Logger = logcap.Wrap(cfg.Logger)
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	cfg.RevocationsMaxAge = cmp.Or(cfg.RevocationsMaxAge, defaultRevocationsMaxAge)
	if cfg.IgnoreRevocations {
		cfg.IAM, cfg.RevocationsFile = "", ""
	}
	r := &Registry{cfg: cfg, revoked: revocations{
		expected: cfg.IAM != "", ask: routines.NewSignal(), save: routines.NewSignal(), naming: map[replica]trustcard.Card{},
	}}
	r.revoked.list.Store(&list{})
	r.crowded.Store(cfg.Interest != nil && cfg.Interest.MeshSize > meshsize.Small)
	return r
}

// Accept trusts the card in m as its topic's owner's, or says why not. Pass it
// only what came from the broker: the topic is the proof. A refused card leaves
// the registry as it was.
func (r *Registry) Accept(m broker.Message) error {
	now := r.cfg.Now()
	if r.feed != nil && !r.feed.shares.spend(m, now) {
		return errPastShare
	}
	card, err := trustcard.ParseCard(r.cfg.Namespace, m)
	if err != nil {
		return err
	}
	if !card.ExpiresAt.After(now) {
		return fmt.Errorf("the card expired at %s, and our clock says %s", stamp(card.ExpiresAt), stamp(now))
	}
	if card.IssuedAt.After(now.Add(r.cfg.ClockSkew)) {
		return fmt.Errorf("the card is issued in the future, at %s, and our clock says %s", stamp(card.IssuedAt), stamp(now))
	}
	if limit := now.Add(maxSilence); card.ExpiresAt.After(limit) {
		card.ExpiresAt = limit
	}
	if err := r.store(card, now); err != nil {
		return err
	}
	r.changed.Wake()
	return nil
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func (r *Registry) store(card trustcard.Card, now time.Time) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	// Lapsed cards must not keep a live one out. A sweep visits every entry, so
	// a flood at the limit gets few of them.
	if r.count >= r.cfg.MaxComponents && now.Sub(r.swept).Abs() >= fullSweepInterval {
		r.dropLapsed(now)
	}
	entries := slices.Clone(r.stored(card.Component.ID()))
	at := slices.IndexFunc(entries, func(e entry) bool { return e.owner == card.Component })
	if at < 0 {
		if r.count >= r.cfg.MaxComponents {
			return fmt.Errorf("the registry is at its limit of %d components", r.cfg.MaxComponents)
		}
		if r.count++; r.count > meshsize.Small && !r.crowded.Swap(true) && r.feed != nil {
			r.feed.crowded.Raise()
		}
		at, entries = len(entries), append(entries, entry{owner: card.Component, used: new(atomic.Bool)})
	}
	cards := []trustcard.Card{card}
	for _, old := range live(entries[at].cards, now) {
		if old.Instance != card.Instance {
			cards = append(cards, old)
		} else if old.IssuedAt.After(card.IssuedAt) {
			return fmt.Errorf("the card was issued at %s, before the one held, from %s", stamp(card.IssuedAt), stamp(old.IssuedAt))
		}
	}
	// Past the limit the longest unheard instance goes. Refusing the new one
	// instead would lock out a component that restarts often.
	entries[at].cards = cards[:min(len(cards), maxInstances)]
	r.noteIAM(card, now)
	r.byID.Store(card.Component.ID(), entries)
	return nil
}

// entries counts as a use of what it returns.
func (r *Registry) entries(id string) []entry {
	entries := r.stored(id)
	for i := range entries {
		if used := entries[i].used; !used.Load() { // Readers on other cores share the line.
			used.Store(true)
		}
	}
	return entries
}

func (r *Registry) stored(id string) []entry {
	value, _ := r.byID.Load(id)
	entries, _ := value.([]entry)
	return entries
}

func (r *Registry) entryOf(c trustcard.Component) *entry {
	entries := r.stored(c.ID())
	for i := range entries {
		if entries[i].owner == c {
			return &entries[i]
		}
	}
	return nil
}

func (r *Registry) forget(c trustcard.Component) {
	r.mu.Lock()
	defer r.mu.Unlock()
	entries := r.stored(c.ID())
	r.replace(c.ID(), entries, slices.DeleteFunc(slices.Clone(entries), func(e entry) bool { return e.owner == c }))
}

// replace needs the writers' lock.
func (r *Registry) replace(id string, old, kept []entry) {
	if r.count -= len(old) - len(kept); len(kept) == 0 {
		r.byID.Delete(id)
	} else {
		r.byID.Store(id, kept)
	}
}

func (r *Registry) all(yield func(id string, entries []entry) bool) {
	r.byID.Range(func(key, value any) bool {
		id, _ := key.(string)
		entries, _ := value.([]entry)
		return yield(id, entries)
	})
}

func live(cards []trustcard.Card, now time.Time) []trustcard.Card {
	return slices.DeleteFunc(slices.Clone(cards), func(c trustcard.Card) bool { return !c.ExpiresAt.After(now) })
}

// Cards returns the cards trusted now, ordered by component and instance. Each
// one's ExpiresAt is when that trust ends.
func (r *Registry) Cards() []trustcard.Card {
	now := r.cfg.Now()
	var cards []trustcard.Card
	for _, entries := range r.all {
		for _, e := range entries {
			cards = append(cards, live(e.cards, now)...)
		}
	}
	for i := range cards {
		cards[i].Keys, cards[i].Features = slices.Clone(cards[i].Keys), slices.Clone(cards[i].Features)
	}
	slices.SortFunc(cards, func(a, b trustcard.Card) int {
		return cmp.Or(cmp.Compare(a.Component.String(), b.Component.String()), cmp.Compare(a.Instance.String(), b.Instance.String()))
	})
	return cards
}

// CardsOf returns the cards of one component's replicas that are trusted now,
// the latest heard first. Do not change them.
func (r *Registry) CardsOf(c trustcard.Component) []trustcard.Card {
	now := r.cfg.Now()
	for _, e := range r.entries(c.ID()) {
		if e.owner != c {
			continue
		}
		if slices.ContainsFunc(e.cards, func(card trustcard.Card) bool { return !card.ExpiresAt.After(now) }) {
			return live(e.cards, now)
		}
		return slices.Clip(e.cards)
	}
	return nil
}

// sweep frees lapsed cards. Readers check expiry themselves.
func (r *Registry) sweep() {
	r.tendWatches()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.dropLapsed(r.cfg.Now())
}

func (r *Registry) dropLapsed(now time.Time) {
	r.swept = now
	for id, entries := range r.all {
		var kept []entry
		for _, e := range entries {
			if e.cards = live(e.cards, now); len(e.cards) > 0 {
				kept = append(kept, e)
			}
		}
		r.replace(id, entries, kept)
	}
}
