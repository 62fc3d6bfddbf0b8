// Package caller is the one client for calling an agent; gateways and
// delegating agents share it. It finds a replica for a request, repeats the
// request until that acknowledges it, takes only authentic replies, puts them in
// order, fetches what was lost, passes renewals on, and gives up within a bounded time.
//
// [Client.Open] prepares an [Exchange], which is one turn of one task.
package caller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

var errOtherRequest = errors.New("it answers another request")

// Config tunes a client. The zero value has the defaults.
type Config struct {
	// AckTimeout is how long a request is repeated.
	AckTimeout time.Duration
	// SilenceTimeout is how long an agent may be silent before it counts as lost.
	SilenceTimeout time.Duration
	// Unsigned reports whether an agent's replies count without MAC and receipt.
	Unsigned func(agentID string) bool
	// AtMostOnce reports whether a request to an agent may reach only one replica.
	AtMostOnce func(agentID string) bool
}

// Client calls agents as one member.
type Client struct {
	member *identity.Member
	cfg    Config
	group  *routines.Group
	tracer trace.Tracer
	passes fair.Passes
	undo   func()
	idle   routines.Broadcast

	replicas replicas
	stopping atomic.Int64 // cancels that are on their way

	mu   sync.RWMutex
	open map[trustcard.TaskID][]*Exchange // several under a base-form token, or to get, cancel or follow
}

// New subscribes to the member's replies.
func New(ctx context.Context, member *identity.Member, cfg Config) (*Client, error) {
	cfg.AckTimeout = cmp.Or(cfg.AckTimeout, defaultAckTimeout)
	cfg.SilenceTimeout = cmp.Or(cfg.SilenceTimeout, defaultSilenceTimeout)
	c := &Client{member: member, cfg: cfg, group: routines.NewGroup(ctx), tracer: observe.From(ctx).Tracer, passes: fair.NewPasses(), open: map[trustcard.TaskID][]*Exchange{}}
	var subs []broker.Subscription
	for _, filter := range member.Namespace().Replies(member.Component()) {
		subs = append(subs, broker.Subscription{Filter: filter, Handler: c.route})
	}
	unsubscribe, err := broker.SubscribeAll(ctx, member.Conn(), subs...)
	if err != nil {
		c.group.Stop()
		return nil, fmt.Errorf("listen for replies: %w", err)
	}
	unwatch := member.Conn().Watch(c.notify)
	remove := member.Registry().OnRevoked(c.wakeAll)
	c.undo = func() { remove(); unwatch(); unsubscribe() }
	return c, nil
}

// Close gives abandoned exchanges a moment to cancel their tasks.
func (c *Client) Close() {
	grace, cancel := context.WithTimeout(c.group.Context(), closeGrace)
	defer cancel()
	c.idle.Until(grace, func() bool {
		c.mu.RLock()
		defer c.mu.RUnlock()
		return len(c.open) == 0 && c.stopping.Load() == 0
	})
	c.group.Stop()
	c.undo()
}

// Open signs the request and checks that the broker can carry it, but sends
// nothing yet. Follow it with [Exchange.Wait] or [Exchange.Close].
func (c *Client) Open(call Call) (*Exchange, error) {
	e, err := newExchange(c, call)
	if err != nil {
		return nil, err
	}
	if err := c.add(e); err != nil {
		e.span.End()
		return nil, err
	}
	return e, nil
}

func (c *Client) unsigned(agent trustcard.Component) bool {
	return c.cfg.Unsigned != nil && c.cfg.Unsigned(agent.ID())
}

func (c *Client) add(e *Exchange) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	task := e.call.Task
	if e.unsigned && slices.ContainsFunc(c.open[task], func(other *Exchange) bool { return other.unsigned }) {
		return errors.New("unsigned replies under one task id cannot be told apart: make these calls one after another")
	}
	c.open[task] = append(slices.Clip(c.open[task]), e)
	return nil
}

func (c *Client) remove(e *Exchange) {
	c.mu.Lock()
	defer c.mu.Unlock()
	task := e.call.Task
	if c.open[task] = slices.DeleteFunc(slices.Clone(c.open[task]), func(other *Exchange) bool { return other == e }); len(c.open[task]) == 0 {
		delete(c.open, task)
	}
	if len(c.open) == 0 {
		c.idle.Wake()
	}
}

// route hands a reply to the exchange whose key it bears. It never blocks.
func (c *Client) route(m broker.Message) {
	topic, ok := c.member.Namespace().ParseReply(m.Topic)
	c.mu.RLock()
	exchanges := c.open[topic.Task]
	c.mu.RUnlock()
	if !ok || len(exchanges) == 0 { // It is late, or for another replica.
		return
	}
	var unsigned *Exchange
	var fault error
	for _, e := range exchanges {
		if e.unsigned {
			unsigned = e
			continue
		}
		reply, err := c.member.VerifyReply(e.key, m)
		if fault = err; err == nil && e.owns(m.Body) {
			e.inbox.put(arrival{reply, topic.Final, m.Properties.Get(taskwire.PropSignal) == taskwire.Yes, m.Body})
			return
		}
	}
	if unsigned != nil {
		unsigned.inbox.put(arrival{final: topic.Final, body: m.Body})
		return
	}
	// While only a cancel is open, the turn that it stops still answers under its own key.
	if slices.ContainsFunc(exchanges, func(e *Exchange) bool { return e.call.Request.Method != a2a.CancelTask }) {
		c.drop(topic.Task, cmp.Or(fault, errOtherRequest))
	}
}

func (c *Client) drop(task trustcard.TaskID, cause error) {
	c.member.Logger().Warn("dropped a reply", zap.Stringer("task_id", task), zap.Error(cause))
}

// wakeAll has each exchange see for itself whether it is revoked.
func (c *Client) wakeAll([]registry.Revocation) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for _, exchanges := range c.open {
		for _, e := range exchanges {
			e.inbox.wake.Raise()
		}
	}
}

// notify passes over dropped messages, which any login that may answer us can bring
// about. A call that has lost a reply finds that out from its numbers or its silence.
func (c *Client) notify(event broker.Event) {
	if event.Kind == broker.Dropped {
		return
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	for _, exchanges := range c.open {
		for _, e := range exchanges {
			switch {
			case event.Kind == broker.Reconnected:
				e.inbox.raise(&e.inbox.reconnected)
			case event.Kind == broker.PublishDenied && c.isRequestTo(e.call.Agent, event.Topic):
				e.inbox.raise(&e.inbox.denied)
			}
		}
	}
}

func (c *Client) isRequestTo(agent trustcard.Component, topic broker.Topic) bool {
	return slices.ContainsFunc(c.member.Namespace().Requests(agent), func(f broker.Filter) bool { return f.Matches(topic) })
}
