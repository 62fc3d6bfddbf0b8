package identity

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustmesh/trustmesh/internal/recent"
	"github.com/trustmesh/trustmesh/trustcard"
)

// replayMemory gives each signer its own set of recent jtis, so that one signer
// can neither crowd out nor hold up another.
type replayMemory struct {
	share     int
	window    time.Duration
	signers   sync.Map // trustcard.Component → *recent.Set
	nextSweep atomic.Int64
}

func (r *replayMemory) add(signer trustcard.Component, jti string, until, now time.Time) *Refusal {
	r.sweepIfDue(now)
	value, known := r.signers.Load(signer)
	if !known {
		value, _ = r.signers.LoadOrStore(signer, recent.New(r.share, r.window))
	}
	set, _ := value.(*recent.Set)
	switch err := set.Add(jti, until, now); {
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

// sweepIfDue frees what signers that have gone quiet left behind.
func (r *replayMemory) sweepIfDue(now time.Time) {
	due := r.nextSweep.Load()
	if now.Unix() < due || !r.nextSweep.CompareAndSwap(due, now.Add(r.window).Unix()) {
		return
	}
	for _, value := range r.signers.Range {
		if set, ok := value.(*recent.Set); ok {
			set.Sweep(now)
		}
	}
}
