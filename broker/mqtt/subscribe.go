package mqtt

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/eclipse/paho.golang/packets"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/mqttfilter"
)

const (
	maxSubscriptionID = 1<<28 - 1
	sendNoRetained    = 2
)

// route is one subscription at the broker. MQTT allows a client one for each
// name, so callers that ask for the same thing share it.
type route struct {
	name   string
	id     int
	filter broker.Filter
	shared bool
	queues []*queue
	turn   int // of a shared route's queues
}

func (c *conn) Subscribe(ctx context.Context, want broker.Subscription) (func(), error) {
	if want.Filter == (broker.Filter{}) || want.Handler == nil {
		return nil, errors.New("subscribe: a subscription needs a filter and a handler")
	}
	name := mqttfilter.Format(want.Filter)
	if want.Group != "" {
		if _, err := broker.ParseTopic(want.Group); err != nil || strings.Contains(want.Group, "/") {
			return nil, fmt.Errorf("subscribe: the group %.80q must be one level of letters, digits, '.', '_' and '-'", want.Group)
		}
		name = "$share/" + want.Group + "/" + name
	}
	q := &queue{filter: want.Filter, handler: want.Handler}
	r := c.join(name, want, q)
	unsubscribe := sync.OnceFunc(func() { c.leave(r, q) })
	for {
		s, err := c.awaitSession(ctx)
		if err == nil {
			c.changing.Lock()
			verdict := c.ask(s, r)
			c.changing.Unlock()
			err = verdict(ctx)
		}
		if err == nil {
			return unsubscribe, nil
		}
		if !errors.Is(err, broker.ErrDisconnected) {
			unsubscribe()
			return nil, fmt.Errorf("subscribe: %w", err)
		}
	}
}

func (c *conn) awaitSession(ctx context.Context) (*session, error) {
	if !c.replaced.Until(ctx, func() bool { return c.closing.Load() || c.Connected() }) {
		return nil, ctx.Err()
	}
	if c.closing.Load() {
		return nil, errClosed
	}
	return c.session.Load(), nil
}

func (c *conn) join(name string, want broker.Subscription, q *queue) *route {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.routes[name]
	if r == nil {
		c.lastID = c.lastID%maxSubscriptionID + 1
		r = &route{name: name, id: c.lastID, filter: want.Filter, shared: want.Group != ""}
		c.routes[name] = r
	}
	r.queues = append(r.queues, q)
	return r
}

func (c *conn) leave(r *route, q *queue) {
	q.stop()
	c.changing.Lock()
	defer c.changing.Unlock()
	c.mu.Lock()
	r.queues = slices.DeleteFunc(r.queues, func(other *queue) bool { return other == q })
	last := len(r.queues) == 0
	if last {
		delete(c.routes, r.name)
	}
	c.mu.Unlock()
	if s := c.session.Load(); last && s.live() && c.unavailable(s, r) == nil {
		// If this fails, the subscription has ended with the session.
		_ = s.send(&packets.Unsubscribe{PacketID: s.depart(&flight{}), Topics: []string{r.name}, Properties: &packets.Properties{}})
	}
}

// unavailable finds what would make the broker end the connection.
func (c *conn) unavailable(s *session, r *route) error {
	switch {
	case r.shared && !s.shared:
		return fmt.Errorf("replicas share %s, and the broker offers this login no shared subscriptions: turn them on%s",
			r.filter, c.onSolace("that is allow-shared-subscriptions in the client profile"))
	case strings.Contains(r.name, "+") && !s.wildcards:
		return fmt.Errorf("%s needs wildcard subscriptions, which the broker does not offer: turn them on", r.filter)
	}
	return nil
}

// ask sends a subscription, and returns a function that waits for the answer.
// Asking again for one that the broker has does not interrupt it.
func (c *conn) ask(s *session, r *route) (verdict func(context.Context) error) {
	if err := c.unavailable(s, r); err != nil {
		return func(context.Context) error { return err }
	}
	options := packets.SubOptions{Topic: r.name, QoS: s.qos, RetainHandling: sendNoRetained}
	if r.shared && c.at.solace {
		options.QoS = 0 // Solace shares at no other.
	}
	f := &flight{answer: make(chan byte, 1)}
	packet := &packets.Subscribe{PacketID: s.depart(f), Subscriptions: []packets.SubOptions{options}, Properties: &packets.Properties{}}
	if s.identifiers {
		packet.Properties.SubscriptionIdentifier = &r.id
	}
	_ = s.send(packet) // A failure ends the session, which the verdict sees.
	return func(ctx context.Context) error {
		select {
		case reason := <-f.answer:
			return c.refusal(r, reason)
		case <-ctx.Done():
			return ctx.Err()
		case <-s.ended:
			if errors.Is(s.cause, dismissal(notAuthorized)) && s.oldest().IsZero() {
				return c.refusal(r, notAuthorized)
			}
			return broker.ErrDisconnected
		}
	}
}

func (c *conn) refusal(r *route, reason byte) error {
	switch {
	case reason < firstFailure:
		return nil
	case reason == notAuthorized:
		return &broker.DeniedError{Action: "subscribe", Filter: r.filter}
	}
	return fmt.Errorf("the broker refused %s with reason code %#x: %s%s", r.name, reason, (&packets.Suback{Reasons: []byte{reason}}).Reason(0),
		c.onSolace("the client profile must allow shared subscriptions, receiving guaranteed messages and creating endpoints"))
}

// restore makes s the current session. Its subscriptions go out first, so the
// broker has them before anything that is published in it.
func (c *conn) restore(ctx context.Context, s *session) {
	c.changing.Lock()
	c.mu.Lock()
	routes := slices.Collect(maps.Values(c.routes))
	c.mu.Unlock()
	var verdicts []func(context.Context) error
	for _, r := range routes {
		verdicts = append(verdicts, c.ask(s, r))
	}
	if s.live() { // Otherwise a later session may be the current one already.
		c.session.Store(s)
	}
	c.changing.Unlock()
	c.replaced.Wake()
	for _, verdict := range verdicts {
		if err := verdict(ctx); err != nil && s.live() && ctx.Err() == nil {
			c.log.Error("could not restore a subscription", zap.Error(err))
		}
	}
	if s.live() && ctx.Err() == nil {
		c.log.Info("reconnected to the broker")
		c.watchers.Call(broker.Event{Kind: broker.Reconnected})
	}
}

// dispatch queues a message for the routes that the broker names, or for all
// that match if it names none.
func (c *conn) dispatch(p *packets.Publish, ids []int) {
	topic, err := broker.ParseTopic(p.Topic)
	if err != nil {
		c.log.Warn("dropped a message", zap.Error(err))
		return
	}
	if p.Retain { // It was stored, perhaps under an ACL that no longer holds.
		return
	}
	m := broker.Message{Topic: topic, Body: p.Payload, Properties: make(broker.Properties, len(p.Properties.User))}
	for i, u := range p.Properties.User {
		m.Properties[i] = broker.Property{Name: u.Key, Value: u.Value}
	}
	takers := c.takers(topic, ids)
	for i, q := range takers {
		own := m
		if i < len(takers)-1 { // A handler may change what it gets.
			own.Body, own.Properties = bytes.Clone(m.Body), slices.Clone(m.Properties)
		}
		if overflowed := q.put(own); overflowed {
			c.log.Warn("a handler has fallen behind, and its messages are being dropped", zap.Stringer("topic", topic))
			c.watchers.Call(broker.Event{Kind: broker.Dropped, Filter: q.filter})
		}
	}
}

func (c *conn) takers(topic broker.Topic, ids []int) (queues []*queue) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range c.routes {
		switch {
		case len(ids) > 0 && !slices.Contains(ids, r.id), !r.filter.Matches(topic):
		case r.shared:
			r.turn = (r.turn + 1) % len(r.queues)
			queues = append(queues, r.queues[r.turn])
		default:
			queues = append(queues, r.queues...)
		}
	}
	return queues
}
