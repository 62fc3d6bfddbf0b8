package p2p

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/trustmesh/trustmesh/bridge/policy"
)

// providers spares most calls a lookup. The DHT asks each neighbour one question
// at a time, so a burst of lookups would run out of time in its queue. What is
// kept is only a hint: every call verifies its provider.
type providers struct {
	mu        sync.Mutex
	last      map[policy.Service]peer.ID
	searching map[policy.Service]chan struct{}
}

// await returns the provider that last took a call, or "". If there is none and
// another call is searching, it waits for that one. Call done after searching.
func (p *providers) await(ctx context.Context, s policy.Service) (last peer.ID, done func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	ended, underWay := p.searching[s]
	switch {
	case p.last[s] != "":
	case underWay:
		p.mu.Unlock()
		select {
		case <-ended:
		case <-ctx.Done():
		}
		p.mu.Lock()
	default:
		if ended = make(chan struct{}); p.searching == nil {
			p.searching = map[policy.Service]chan struct{}{}
		}
		p.searching[s] = ended
		return "", func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			delete(p.searching, s)
			close(ended)
		}
	}
	return p.last[s], func() {}
}

func (p *providers) remember(s policy.Service, id peer.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.last == nil || len(p.last) >= maxRemembered {
		p.last = map[policy.Service]peer.ID{}
	}
	p.last[s] = id
}
