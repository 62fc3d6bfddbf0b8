package registry

import (
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/broker"
)

var errPastShare = errors.New("its login sends cards too fast, so it was dropped unread")

// cardShares keeps one login's cards from delaying the others': reading a card
// costs far more than sending one. A card's topic is its login's alone.
type cardShares struct {
	mu sync.Mutex
	// paidAt is when each topic will have its whole share again.
	paidAt map[broker.Topic]time.Time
}

func (s *cardShares) spend(m broker.Message, now time.Time) bool {
	const perKiB = time.Second / cardKiBPerSecond
	// A card past the limit on size is refused at no cost, and with a better reason.
	cost := perKiB * time.Duration(min(max(1, (len(m.Body)+1023)>>10), maxCardKiB))
	s.mu.Lock()
	defer s.mu.Unlock()
	paidAt, known := s.paidAt[m.Topic]
	if !known && (s.paidAt == nil || len(s.paidAt) >= defaultMaxComponents) {
		s.paidAt = map[broker.Topic]time.Time{}
	}
	owed := min(max(paidAt.Sub(now), 0), cardBurstKiB*perKiB) // The clock may have stepped back.
	allowed := owed+cost <= cardBurstKiB*perKiB
	if allowed {
		owed += cost
	}
	s.paidAt[m.Topic] = now.Add(owed)
	return allowed
}

func (s *cardShares) sweep(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.paidAt, func(_ broker.Topic, paidAt time.Time) bool { return !paidAt.After(now) })
}
