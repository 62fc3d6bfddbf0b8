package taskrun

import (
	"sync"
	"time"
)

// pulse is how this replica's lease renewals have gone.
type pulse struct {
	mu      sync.Mutex
	failing bool
	last    time.Time // the latest that worked
	resumed time.Time // the latest that followed a missed one
}

func (p *pulse) note(renewed bool, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.failing = !renewed; p.failing {
		return
	}
	if !p.last.IsZero() && p.missed(now) {
		p.resumed = now
	}
	p.last = now
}

func (p *pulse) missed(now time.Time) bool { return now.Sub(p.last) > 2*beatInterval }

func (p *pulse) beating() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return !p.failing
}

// steady reports whether a lapsed lease means a dead replica. An outage of the
// store lapses them all, so after one the living get a whole lease to say so.
func (p *pulse) steady(now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return !p.missed(now) && now.Sub(p.resumed) >= lease
}
