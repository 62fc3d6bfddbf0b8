package caller

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/trustcard"
)

// replicas remembers which replicas are in steady use. One that has just taken
// several requests in a row is sent the next without a ping, which saves a round
// trip where that counts. Any other has to make an offer first, so a replica that
// is dead or stalled is never handed a task whose fate would then be unknown.
type replicas struct {
	mu    sync.Mutex
	known map[replicaKey]replica
}

type replicaKey struct {
	agent    trustcard.Component
	instance trustcard.Instance
}

type replica struct {
	offer
	streak   int
	lastTook time.Time
}

// pick draws one of an agent's replicas, and returns its offer if it is in steady
// use. If it is not, a ping lets the broker choose among the living.
func (r *replicas) pick(agent trustcard.Component, cards []trustcard.Card, now time.Time) (offer, bool) {
	if len(cards) == 0 {
		return offer{}, false
	}
	drawn := cards[rand.N(len(cards))].Instance //nolint:gosec // The choice is no secret.
	r.mu.Lock()
	defer r.mu.Unlock()
	known := r.known[replicaKey{agent, drawn}]
	return known.offer, known.streak >= steadyStreak && now.Sub(known.lastTook) < steadyGap && now.Sub(known.heard) < maxOfferAge
}

func (r *replicas) offered(agent trustcard.Component, o offer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.known == nil || len(r.known) >= maxReplicas { // Those in use are learnt again.
		r.known = map[replicaKey]replica{}
	}
	key := replicaKey{agent, o.replica}
	known := r.known[key]
	known.offer = o
	r.known[key] = known
}

func (r *replicas) took(agent trustcard.Component, instance trustcard.Instance, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	key := replicaKey{agent, instance}
	known, ok := r.known[key]
	if !ok {
		return
	}
	if now.Sub(known.lastTook) >= steadyGap {
		known.streak = 0
	}
	known.streak, known.lastTook = known.streak+1, now
	r.known[key] = known
}

func (r *replicas) forget(agent trustcard.Component, instance trustcard.Instance) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.known, replicaKey{agent, instance})
}
