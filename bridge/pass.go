package bridge

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/hubwire"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/service"
)

// reuseFor is the longest that new calls go without asking the hub, and so without a changed policy.
const reuseFor = time.Minute

// heldPass is the Biscuit of one turn. The next turn has a new chain, which may
// hold less.
type heldPass struct {
	client  *Client
	task    *agent.Task
	latest  p2p.Latest
	busy    chan struct{}      // A lock around asking the hub, whose wait can end.
	changed routines.Broadcast // For times.

	mu           sync.Mutex
	times        passTimes
	openCalls    int
	stopRenewing context.CancelFunc
}

// passTimes says when to ask the hub again. The zero value says to ask now.
type passTimes struct {
	expires    time.Time
	reuseUntil time.Time // For a new call.
	renewAt    time.Time // For the calls that are open.
}

// call readies a call, which counts as open until ctx ends.
func (c *Client) call(ctx context.Context, task *agent.Task, s policy.Service) (p2p.Call, error) {
	if err := s.Validate(); err != nil {
		return p2p.Call{}, err
	}
	if err := context.Cause(task.Context()); err != nil {
		return p2p.Call{}, err
	}
	held := c.held(task)
	if err := held.readyForCall(ctx); err != nil {
		return p2p.Call{}, err
	}
	held.callOpened()
	context.AfterFunc(ctx, held.callEnded)
	return p2p.Call{Token: held.latest.Token(), Latest: &held.latest, Service: s, Tried: c.noting(task, s)}, nil
}

func (c *Client) held(task *agent.Task) *heldPass {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.passes[task] == nil {
		c.passes[task] = &heldPass{client: c, task: task, busy: make(chan struct{}, 1)}
		context.AfterFunc(task.Context(), func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			delete(c.passes, task)
		})
	}
	return c.passes[task]
}

func (h *heldPass) currentTimes() passTimes {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.times
}

// readyForCall sees to it that the Biscuit is the best that can be had.
func (h *heldPass) readyForCall(ctx context.Context) error {
	times := h.currentTimes()
	if time.Now().Before(times.reuseUntil) {
		return nil
	}
	asking := ctx
	if left := time.Until(times.expires); left > 0 { // A silent hub must not use up the Biscuit in hand.
		var cancel context.CancelFunc
		asking, cancel = context.WithTimeout(ctx, left/2)
		defer cancel()
	}
	err := h.renew(asking, func(t passTimes) time.Time { return t.reuseUntil })
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case isVerdict(err):
		return &policy.Refusal{Kind: policy.ErrDenied, Rule: err.Error()}
	case time.Now().Before(h.currentTimes().expires): // Until then, nodes honour the last one without the hub.
		return nil
	}
	return fmt.Errorf("%w: %w", p2p.ErrUnavailable, err)
}

// renew asks the hub, unless another goroutine has done so meanwhile and it is no longer due.
func (h *heldPass) renew(ctx context.Context, due func(passTimes) time.Time) error {
	select {
	case h.busy <- struct{}{}:
		defer func() { <-h.busy }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	times := h.currentTimes()
	if time.Now().Before(due(times)) {
		return nil
	}
	c := h.client
	pass, err := c.exchange(h.task, ctx, c.hub, c.peer.ID())
	if err == nil {
		err = c.peer.SetHub(pass.HubAddresses)
	}
	switch {
	case err == nil:
		h.latest.Set(pass.Biscuit)
		times.expires = pass.Expires
	case errors.Is(ctx.Err(), context.Canceled): // The hub had no chance to answer.
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.times = timesAfterAsking(time.Now(), times.expires, isVerdict(err))
	h.changed.Wake()
	return err
}

// timesAfterAsking halves what is left of the Biscuit's life, whether or not that
// has grown. After a refusal, each new call asks for itself and hears the reason.
func timesAfterAsking(now, expires time.Time, refused bool) passTimes {
	times := passTimes{expires: expires, renewAt: p2p.RenewAt(now, expires)}
	if !refused {
		times.reuseUntil = now.Add(min(reuseFor, times.renewAt.Sub(now), expires.Sub(now)))
	}
	return times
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
