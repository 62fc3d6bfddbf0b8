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
	// lacking have no list, so they admit nobody, and can wait.
	lacking int
	// serving have one, by which they may be admitting requests.
	serving int
	held    string // the list that all of those have, or empty
}

func (to *audience) note(ask broker.Message) {
	if ask.Properties.Get(revwire.PropAside) != revwire.Yes {
		to.plainAsk.Store(true)
	}
	held := ask.Properties.Get(revwire.PropHeld)
	to.mu.Lock()
	defer to.mu.Unlock()
	switch w := &to.waiting; {
	case held == "":
		w.lacking++
	case w.serving > 0 && held != w.held:
		w.serving, w.held = w.serving+1, ""
	default:
		w.serving, w.held = w.serving+1, held
	}
}

// take returns those who are due an answer, and reports whether others must wait.
// That spaces out the lists for a starting crowd. Each goes to all who are still
// listening, so the slower they are, the more they would be sent.
func (to *audience) take() (due askers, more bool) {
	to.mu.Lock()
	defer to.mu.Unlock()
	due, to.waiting = to.waiting, askers{}
	switch {
	case due.lacking == 0:
		return due, false
	case time.Since(to.answered) < to.pause:
		to.waiting.lacking, due.lacking = due.lacking, 0
		return due, true
	case due.lacking > crowdAsks:
		to.pause = min(max(2*to.pause, 2*syncCooldown, time.Duration(due.lacking)*pausePerAsk), longestCrowdPause)
	default:
		to.pause = 0
	}
	due.held, to.answered = "", time.Now()
	return due, false
}

func (to *audience) forget() {
	to.mu.Lock()
	defer to.mu.Unlock()
	to.waiting = askers{}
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
		to.forget()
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
	due, more := to.take()
	if more {
		a.asked.Raise()
	}
	if due.lacking+due.serving == 0 {
		return nil
	}
	return a.publishWhole(ctx, ns.RevocationsAside(self), due.held)
}
