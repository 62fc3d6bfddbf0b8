package identity

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustmesh/trustmesh/internal/recent"
	"github.com/trustmesh/trustmesh/trustcard"
)

// signerSets gives each signer its own set of recent ids, so that one signer can
// neither crowd out nor hold up another.
type signerSets struct {
	share     int
	window    time.Duration
	signers   sync.Map // trustcard.Component → *recent.Set
	nextSweep atomic.Int64
}

func (s *signerSets) of(signer trustcard.Component, now time.Time) *recent.Set {
	s.sweepIfDue(now)
	value, known := s.signers.Load(signer)
	if !known {
		value, _ = s.signers.LoadOrStore(signer, recent.New(s.share, s.window))
	}
	set, _ := value.(*recent.Set)
	return set
}

func (s *signerSets) has(signer trustcard.Component, id string) bool {
	value, _ := s.signers.Load(signer)
	set, known := value.(*recent.Set)
	return known && set.Has(id)
}

// sweepIfDue frees what signers that have gone quiet left behind.
func (s *signerSets) sweepIfDue(now time.Time) {
	due := s.nextSweep.Load()
	if now.Unix() < due || !s.nextSweep.CompareAndSwap(due, now.Add(s.window).Unix()) {
		return
	}
	for _, value := range s.signers.Range {
		if set, ok := value.(*recent.Set); ok {
			set.Sweep(now)
		}
	}
}

// replayMemory holds the jtis of the requests that are still fresh.
type replayMemory struct{ signerSets }

func (r *replayMemory) add(signer trustcard.Component, jti string, until, now time.Time) *Refusal {
	switch err := r.of(signer, now).Add(jti, until, now); {
	case err == nil:
		return nil
	case errors.Is(err, recent.ErrSeen):
		return refuse(Replayed, "this replica has already accepted the jti %.60q from %s", jti, signer)
	case errors.Is(err, recent.ErrFull):
		return refuse(Overloaded, "%s has sent %d requests within %s: add replicas, or raise identity.replay_share", signer, r.share, r.window)
	default:
		return &Refusal{Reason: Stale, cause: err}
	}
}
