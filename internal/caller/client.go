// Package caller is the one client for calling an agent; gateways and
// delegating agents share it. It repeats a request until the agent acknowledges
// it, takes only authentic replies, puts them in order, fetches what was lost,
// and gives up within a bounded time.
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
	"time"

	"go.opentelemetry.io/otel/trace"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	defaultAckTimeout     = 10 * time.Second
	defaultSilenceTimeout = 20 * time.Second
	// How long a call outlasts our own loss of the broker, and the silence of an
	// agent with unsigned replies, which sends no heartbeat.
	longSilence = 15 * time.Minute

	firstRepeat   = 500 * time.Millisecond
	longestRepeat = 2 * time.Second
	// Status and response topics may overtake each other by this much.
	reorderWindow = 250 * time.Millisecond
	// A refusal that another replica or a moment's wait may mend gets retries.
	transientRetries = 2
	transientPause   = 50 * time.Millisecond

	maxQueuedBytes = 96 << 20 // per exchange, above a whole result
	maxStrays      = 16
	closeGrace     = time.Second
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
		return len(c.open) == 0
	})
	c.group.Stop()
	c.undo()
}

// Call is one request to an agent.
type Call struct {
	Agent trustcard.Component
	Task  trustcard.TaskID
	// Instance is the replica that holds the task, for all but its first message.
	Instance trustcard.Instance
	// Request needs no Version, ID or TaskID.
	Request a2a.Request
	// Known is the task as the caller has it. Events describe changes to that.
	Known *a2a.Task
	// Parent is the span that a turn's own belongs under, if any.
	Parent trace.SpanContext
	// Sign is called afresh for every message.
	Sign func(identity.Outgoing) (identity.Signed, error)
}

// Result is how a turn ended.
type Result struct {
	Task     *a2a.Task
	Instance trustcard.Instance
	Receipt  string
	// Body is the final reply, byte for byte as the receipt covers it.
	Body []byte
}

// Failure is a turn that ended without a result.
type Failure struct {
	Agent  string
	Reason string
	// Refusal is the agent's own answer, if it gave one.
	Refusal *a2a.Error
	detail  string
}

func (f *Failure) Error() string {
	if f.Refusal != nil {
		return fmt.Sprintf("agent %s refused the request: %v", f.Agent, f.Refusal)
	}
	return fmt.Sprintf("agent %s %s (%s)", f.Agent, f.detail, f.Reason)
}

func (f *Failure) Unwrap() error {
	if f.Refusal == nil {
		return nil
	}
	return f.Refusal
}

// Open signs the request and checks that the broker can carry it, but sends
// nothing yet. Follow it with [Exchange.Wait] or [Exchange.Close].
func (c *Client) Open(call Call) (*Exchange, error) {
	e, err := newExchange(c, call)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.unsigned && slices.ContainsFunc(c.open[call.Task], func(other *Exchange) bool { return other.unsigned }) {
		e.span.End()
		return nil, errors.New("unsigned replies under one task id cannot be told apart: make these calls one after another")
	}
	c.open[call.Task] = append(slices.Clip(c.open[call.Task]), e)
	return e, nil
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
			e.inbox.put(arrival{reply, topic.Final, m.Body})
			return
		}
	}
	if unsigned != nil {
		unsigned.inbox.put(arrival{final: topic.Final, body: m.Body})
		return
	}
	c.drop(topic.Task, cmp.Or(fault, errOtherRequest))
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

func (c *Client) notify(event broker.Event) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for _, exchanges := range c.open {
		for _, e := range exchanges {
			switch {
			case event.Kind != broker.PublishDenied:
				e.inbox.raise(&e.inbox.missed)
			case event.Topic == e.first.Topic:
				e.inbox.raise(&e.inbox.denied)
			}
		}
	}
}
