package revocation

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/revwire"
)

// audience is who needs the next whole list.
type audience struct {
	// everyone is set when a change may not have reached the broker.
	everyone atomic.Bool
	// wasAway is set when sync requests may have been missed.
	wasAway atomic.Bool
	// plainAsk is set while someone waits who may not know the topic aside.
	plainAsk    atomic.Bool
	asideDenied atomic.Bool
	broadcasts  *rate.Limiter

	mu      sync.Mutex
	waiting askers

	// Only the publishing goroutine uses these.
	pause    time.Duration
	answered time.Time
}

// askers are those whose sync requests have had no answer.
type askers struct {
	count int
	held  string // the list that all of them have, or empty
	// serving is set if any has a list, by which it may be admitting requests.
	serving bool
}

func (to *audience) note(ask broker.Message) {
	if ask.Properties.Get(revwire.PropAside) != revwire.Yes {
		to.plainAsk.Store(true)
	}
	held := ask.Properties.Get(revwire.PropHeld)
	to.mu.Lock()
	defer to.mu.Unlock()
	w := &to.waiting
	if w.serving = w.serving || held != ""; w.count > 0 && held != w.held {
		held = ""
	}
	w.count, w.held = w.count+1, held
}

func (to *audience) take() (w askers) {
	to.mu.Lock()
	defer to.mu.Unlock()
	w, to.waiting = to.waiting, askers{}
	return w
}

// mustWait spaces out the lists for a starting crowd. Each goes to all who are
// still listening, so the slower they are, the more they would be sent. Only those
// wait who have no list, and so admit nobody.
func (to *audience) mustWait() bool {
	to.mu.Lock()
	defer to.mu.Unlock()
	return to.waiting.count > 0 && !to.waiting.serving && time.Since(to.answered) < to.pause
}

func (to *audience) pace(w askers) {
	if to.answered = time.Now(); w.count > crowdAsks {
		to.pause = min(2*max(to.pause, syncCooldown), longestCrowdPause)
	} else {
		to.pause = 0
	}
}

// repair has the whole list sent to everyone.
func (a *Authority) repair() {
	a.audience.everyone.Store(true)
	a.asked.Raise()
}

// answer spares a large mesh the list that only a few lack. A plain request that
// is over the limit stays noted, for a heartbeat to take up.
func (a *Authority) answer(ctx context.Context) error {
	ns, self, to := a.member.Namespace(), a.member.Component(), &a.audience
	wasAway := to.wasAway.Swap(false)
	if to.everyone.Swap(false) || !a.member.Registry().Crowded() || to.asideDenied.Load() || to.plainAsk.Load() && to.broadcasts.Allow() {
		to.plainAsk.Store(false)
		to.take()
		err := a.publishWhole(ctx, ns.Revocations(self), "")
		if err != nil {
			to.everyone.Store(true) // It is still owed.
		}
		return err
	}
	if wasAway { // Whoever has another version asks again.
		if err := a.publishHeartbeat(ctx, true); err != nil {
			return err
		}
	}
	if to.mustWait() {
		a.asked.Raise()
		return nil
	}
	w := to.take()
	if w.count == 0 {
		return nil
	}
	to.pace(w)
	return a.publishWhole(ctx, ns.RevocationsAside(self), w.held)
}
