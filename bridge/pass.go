package bridge

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/hubwire"
	"github.com/trustmesh/trustmesh/internal/service"
)

// reuseFor leaves each call most of a Biscuit's five minutes.
const reuseFor = time.Minute

// heldPass is the Biscuit of one turn. The next turn has a new chain, which may
// hold less.
type heldPass struct {
	busy  chan struct{} // A lock whose wait can end.
	pass  agent.Pass
	asked time.Time
}

func (c *Client) call(ctx context.Context, task *agent.Task, s policy.Service) (p2p.Call, error) {
	if err := s.Validate(); err != nil {
		return p2p.Call{}, err
	}
	if err := context.Cause(task.Context()); err != nil {
		return p2p.Call{}, err
	}
	held := c.held(task)
	select {
	case held.busy <- struct{}{}:
		defer func() { <-held.busy }()
	case <-ctx.Done():
		return p2p.Call{}, context.Cause(ctx)
	}
	if time.Since(held.asked) >= reuseFor || !time.Now().Before(held.pass.Expires) {
		if err := c.renew(ctx, task, held); err != nil {
			return p2p.Call{}, err
		}
	}
	return p2p.Call{Token: held.pass.Biscuit, Service: s, Tried: c.noting(task, s)}, nil
}

func (c *Client) held(task *agent.Task) *heldPass {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.passes[task] == nil {
		c.passes[task] = &heldPass{busy: make(chan struct{}, 1)}
		context.AfterFunc(task.Context(), func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			delete(c.passes, task)
		})
	}
	return c.passes[task]
}

func (c *Client) renew(ctx context.Context, task *agent.Task, held *heldPass) error {
	pass, err := task.Exchange(ctx, c.hub, c.peer.ID())
	switch {
	case err == nil:
		if err := c.peer.SetHub(pass.HubAddresses); err != nil {
			return err
		}
		held.pass = pass
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case isVerdict(err):
		return &policy.Refusal{Kind: policy.ErrDenied, Rule: err.Error()}
	case !time.Now().Before(held.pass.Expires): // Until then, nodes honour the last one without the hub.
		return fmt.Errorf("%w: %w", p2p.ErrUnavailable, err)
	}
	held.asked = time.Now()
	return nil
}

// isVerdict tells a refusal from a hub that cannot say.
func isVerdict(err error) bool {
	if fault, ok := errors.AsType[*service.Error](err); ok {
		switch fault.Type {
		case "internal", hubwire.BadRequest, string(identity.Overloaded), string(identity.RevocationsStale):
			return false
		}
		return true
	}
	_, refused := errors.AsType[*identity.Refusal](err)
	return refused
}
