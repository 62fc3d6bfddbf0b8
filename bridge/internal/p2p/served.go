package p2p

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/memo"
)

// servedCalls are the calls that are open at a node. Each has a stream, so the
// limits on streams bound them.
type servedCalls struct {
	mu   sync.Mutex
	open map[holder]map[*guard]bool
	// renewals has each holder's last one, which can overtake a call that was sent before it.
	renewals *memo.Map[holder, *renewal]
}

type renewal struct {
	token   []byte
	expires time.Time
}

// Guard returns a context for a call that [Peer.Admit] has admitted to a service.
// It ends, with the reason as its cause, as soon as the caller's token no longer
// stands, the node's own token lapses or the peer closes. [Peer.Renew] can put off
// the expiry. Call release when done.
func (p *Peer) Guard(
	parent context.Context, decision *policy.Decision, s policy.Service,
) (_ context.Context, release func()) {
	g := p.startGuard(parent, decision, func(ctx context.Context, token []byte) (*policy.Decision, error) {
		return p.Admit(ctx, token, decision.Peer(), s)
	})
	who := holderOf(decision)
	last := p.served.add(who, g)
	context.AfterFunc(g.ctx, func() { p.served.remove(who, g) })
	if last != nil && last.expires.After(decision.Expires()) {
		_ = g.renew(g.ctx, last.token) // The call has ended, or goes on under its own token.
	}
	return g.ctx, g.release
}

// Renew takes a new token for the calls that its holder has open at this node.
// Each call gets a decision of its own, and the error is one of their refusals.
func (p *Peer) Renew(ctx context.Context, token []byte, from string) error {
	ctx, cancel := context.WithTimeout(ctx, HandshakeTimeout)
	defer cancel()
	decision, err := p.Admit(ctx, token, from, policy.Service{})
	if err != nil {
		return err
	}
	calls := p.served.noteRenewal(holderOf(decision), &renewal{token, decision.Expires()})
	if len(calls) == 0 {
		return fmt.Errorf("%w: this peer has no open call of the user %.80q, the task %.80q and the token's chain",
			ErrNotFound, decision.Identity().Subject, decision.Task())
	}
	var temporary, final error
	for _, g := range calls {
		if ctx.Err() != nil {
			return &policy.Refusal{Kind: policy.ErrBusy, Rule: "not every call was renewed: try again"}
		}
		if g.expires().After(decision.Expires()) {
			continue // It has a newer token than this.
		}
		err := g.renew(ctx, token)
		if isTemporary(err) {
			temporary = err
		} else if err != nil {
			final = err
		}
	}
	return cmp.Or(temporary, final) // The first has the caller try again.
}

// add returns the holder's last renewal, or nil.
func (s *servedCalls) add(who holder, g *guard) *renewal {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open == nil {
		s.open = map[holder]map[*guard]bool{}
	}
	if s.open[who] == nil {
		s.open[who] = map[*guard]bool{}
	}
	s.open[who][g] = true
	return s.renewals.Get(who)
}

func (s *servedCalls) remove(who holder, g *guard) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.open[who], g)
	if len(s.open[who]) == 0 {
		delete(s.open, who)
	}
}

// noteRenewal returns the holder's open calls. Any that opens later gets the renewal from add.
func (s *servedCalls) noteRenewal(who holder, next *renewal) []*guard {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := s.renewals.Get(who)
	if last == nil || !last.expires.After(next.expires) {
		s.renewals.Put(who, next, cap(next.token))
	}
	return slices.Collect(maps.Keys(s.open[who]))
}
