package p2p

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/bridge/policy"
)

var errStopping = fmt.Errorf("%w: the peer is stopping", ErrUnavailable)

// decider makes the full decision on a token, for one call's peer and service.
type decider func(ctx context.Context, token []byte) (*policy.Decision, error)

// guard ties one open call to the other side's token. Its context ends, with the
// reason as its cause, as soon as that token no longer stands, a node's own token
// lapses or the peer closes.
type guard struct {
	ctx    context.Context
	end    context.CancelCauseFunc
	peer   *Peer
	decide decider
	// A renewal sheds no revocation: the first token is looked at for as long as
	// the call is open, and each later one until it expires.
	first *policy.Decision

	mu       sync.Mutex
	current  *policy.Decision
	replaced []*policy.Decision
}

func (p *Peer) startGuard(parent context.Context, decision *policy.Decision, decide decider) *guard {
	g := &guard{peer: p, decide: decide, first: decision, current: decision}
	g.ctx, g.end = context.WithCancelCause(parent)
	if !p.group.Go(g.watch) {
		g.end(errStopping)
	}
	return g
}

func (g *guard) release() { g.end(nil) }

func (g *guard) watch(running context.Context) {
	p := g.peer
	isNode := p.Token() != nil
	var own *policy.Decision
	for {
		changed := p.changed.Next()
		decision, err := g.recheck()
		if err != nil {
			return
		}
		if isNode {
			own, err = p.recheckOwn(g.ctx, own)
			// Overload is no verdict, or strangers could end open streams.
			if err != nil && !errors.Is(err, policy.ErrBusy) {
				g.end(errLapsed)
				return
			}
		}
		select {
		case <-changed:
		case <-time.After(min(guardPoll, decision.Until().Sub(p.config.Now()))):
		case <-g.ctx.Done():
			return
		case <-running.Done():
			g.end(errStopping)
			return
		}
	}
}

// recheck returns the decision in force, or else ends the call.
func (g *guard) recheck() (*policy.Decision, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	decision, err := g.peer.verifier.Recheck(g.ctx, g.current)
	if err == nil {
		err = g.recheckEarlier()
	}
	if err != nil {
		g.end(err)
		return nil, err
	}
	g.current = decision
	return decision, nil
}

// recheckEarlier looks only for a denial, since a token that has been replaced may lapse. It needs the lock.
func (g *guard) recheckEarlier() error {
	for _, earlier := range append(slices.Clip(g.replaced), g.first) {
		_, err := g.peer.verifier.Recheck(g.ctx, earlier)
		if errors.Is(err, policy.ErrDenied) {
			return err
		}
	}
	now := g.peer.config.Now()
	g.replaced = slices.DeleteFunc(g.replaced, func(d *policy.Decision) bool { return !now.Before(d.Expires()) })
	return nil
}

func (g *guard) expires() time.Time {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.current.Expires()
}

// renew puts a later token in force. One that is denied the call ends it, and any
// other refusal leaves it as it was.
func (g *guard) renew(ctx context.Context, token []byte) error {
	next, err := g.decide(ctx, token)
	if errors.Is(err, policy.ErrDenied) {
		g.end(err)
	}
	if err != nil {
		return err
	}
	if err := mayReplace(g.first, next); err != nil {
		return err
	}
	// The watcher may not have seen yet that the call is over.
	if _, err := g.recheck(); err != nil {
		return err
	}
	return g.replace(next)
}

func (g *guard) replace(next *policy.Decision) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.ctx.Err() != nil:
		return fmt.Errorf("%w: the call has ended", ErrNotFound)
	case !next.Expires().After(g.current.Expires()):
		return nil
	case len(g.replaced) >= maxReplacedTokens:
		rule := fmt.Sprintf("the call has replaced %d tokens that are still valid: renew less often", len(g.replaced))
		return &policy.Refusal{Kind: policy.ErrBusy, Rule: rule}
	}
	if g.current.Expires().After(g.first.Expires()) { // The first has its own place.
		g.replaced = append(g.replaced, g.current)
	}
	g.current = next
	return nil
}
