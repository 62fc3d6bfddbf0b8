package p2p

import (
	"context"
	"errors"
	"fmt"

	"github.com/trustmesh/trustmesh/bridge/policy"
)

var errLapsed = fmt.Errorf(
	"%w: this node's own token is not valid, and it serves nothing until it has another", ErrUnavailable)

// Admit decides on a caller of a node. The zero service asks only whether the
// token is valid. A node whose own token has lapsed admits nobody, since the
// hub no longer tells it of bans.
func (p *Peer) Admit(ctx context.Context, token []byte, from string, s policy.Service) (*policy.Decision, error) {
	decision, err := p.withNewKeys(ctx, func() (*policy.Decision, error) {
		if s == (policy.Service{}) {
			return p.verifier.Authenticate(ctx, token, from)
		}
		return p.verifier.Authorize(ctx, token, from, s)
	})
	if err != nil {
		return nil, err
	}
	if err := p.CheckToken(ctx); err != nil {
		return nil, errLapsed
	}
	return decision, nil
}

// CheckToken says why the node's own token is not valid now, if it is not.
func (p *Peer) CheckToken(ctx context.Context) error {
	_, err := p.recheckOwn(ctx, nil)
	return err
}

// recheckOwn turns to the node's newest token only when the last decision, if
// any, has fallen: a recheck waits in no queue.
func (p *Peer) recheckOwn(ctx context.Context, last *policy.Decision) (*policy.Decision, error) {
	if last != nil {
		if decision, err := p.verifier.Recheck(ctx, last); err == nil {
			return decision, nil
		}
	}
	return p.withNewKeys(ctx, func() (*policy.Decision, error) {
		return p.verifier.Authenticate(ctx, p.Token(), p.ID())
	})
}

func (p *Peer) withNewKeys(
	ctx context.Context, ask func() (*policy.Decision, error),
) (decision *policy.Decision, err error) {
	ctx, cancel := context.WithTimeout(ctx, newKeyWait)
	defer cancel()
	p.changed.Until(ctx, func() bool {
		decision, err = ask()
		return !errors.Is(err, policy.ErrUnknownKey)
	})
	return decision, err
}
