package simulation_test

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/broker"
)

const (
	// In the storm, one message in each of these many is lost, repeated or held back.
	lossOdds, repeatOdds, delayOdds = 10, 10, 10
	longestDelay                    = 2 * time.Second

	queueLength = 4096
)

// network is a broker in memory. When calm it is quick, and keeps each connection's order.
type network struct {
	history *history
	tap     *tap

	mu    sync.Mutex
	dice  *rand.Rand
	rough bool
	subs  []*subscription
	// spy, if set, is shown what each connection publishes and is handed.
	spy func(c *conn, m broker.Message, inbound bool)
}

// conn is one replica's [broker.Conn]. The network's lock guards it.
type conn struct {
	*network
	name     string
	watchers map[*func(broker.Event)]bool
	lastDue  time.Time

	cutOff bool
	// Until these times, what the replica sends and what it is sent are held.
	mutedUntil, deafUntil time.Time
	// afterOffer, if set, begins with the replica's next offer.
	afterOffer *outage
}

type subscription struct {
	broker.Subscription
	conn  *conn
	queue chan broker.Message
}

func newNetwork(h *history, dice *rand.Rand) *network {
	return &network{history: h, tap: newTap(h), dice: dice}
}

func (n *network) dial(name string) *conn {
	return &conn{network: n, name: name, watchers: map[*func(broker.Event)]bool{}}
}

func (n *network) locked(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

func (c *conn) Publish(_ context.Context, m broker.Message) error {
	if err := m.Check(c.MaxMessageBytes()); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cutOff {
		return broker.ErrDisconnected
	}
	c.tap.published(m)
	if c.spy != nil {
		c.spy(c, m, false)
	}
	held := max(time.Until(c.mutedUntil), 0)
	for range c.copies() {
		for _, s := range c.recipients(m.Topic) {
			time.AfterFunc(c.latency(s.conn, held), func() { s.arrive(m) })
		}
	}
	if c.afterOffer != nil && isOffer(m) {
		c.afterOffer.begin()
	}
	return nil
}

func (n *network) strikes(odds int, mishap string) bool {
	struck := n.rough && n.dice.IntN(odds) == 0
	if struck {
		n.history.count(mishap)
	}
	return struck
}

func (n *network) copies() int {
	if n.strikes(repeatOdds, messageRepeated) {
		return 2
	}
	return 1
}

// recipients has one member of a group, whether or not that is stalled.
func (n *network) recipients(topic broker.Topic) (all []*subscription) {
	var group []*subscription // No topic has two groups.
	for _, s := range n.subs {
		switch {
		case s.conn.cutOff || !s.Filter.Matches(topic):
		case s.Group != "":
			group = append(group, s)
		default:
			all = append(all, s)
		}
	}
	if len(group) > 0 {
		all = append(all, group[n.dice.IntN(len(group))])
	}
	return slices.DeleteFunc(all, func(*subscription) bool { return n.strikes(lossOdds, messageLost) })
}

func (n *network) latency(to *conn, held time.Duration) time.Duration {
	latency := held + between(n.dice, time.Millisecond, 10*time.Millisecond)
	switch {
	case n.strikes(delayOdds, messageDelayed):
		return latency + between(n.dice, 0, longestDelay)
	case n.rough:
		return latency
	}
	latency = max(latency, time.Until(to.lastDue)+time.Microsecond)
	to.lastDue = time.Now().Add(latency)
	return latency
}

func (s *subscription) arrive(m broker.Message) {
	if !s.conn.Connected() {
		return
	}
	select {
	case s.queue <- m:
	default:
		panic("a subscription's queue is full: raise queueLength")
	}
}

func (c *conn) Subscribe(_ context.Context, wanted broker.Subscription) (func(), error) {
	s := &subscription{wanted, c, make(chan broker.Message, queueLength)}
	c.locked(func() { c.subs = append(c.subs, s) })
	c.tap.subscribed(c.name, wanted.Filter)
	done := make(chan struct{})
	go func() {
		for {
			select {
			case <-done:
				return
			case m := <-s.queue:
				s.handOver(m)
			}
		}
	}()
	return sync.OnceFunc(func() {
		c.locked(func() { c.subs = slices.DeleteFunc(c.subs, func(other *subscription) bool { return other == s }) })
		close(done)
	}), nil
}

func (s *subscription) handOver(m broker.Message) {
	c := s.conn
	var stall time.Duration
	c.locked(func() { stall = time.Until(c.deafUntil) })
	time.Sleep(stall)
	c.locked(func() {
		if c.tap.delivered(c.name, m); c.spy != nil {
			c.spy(c, m, true)
		}
	})
	m.Properties, m.Body = slices.Clone(m.Properties), slices.Clone(m.Body)
	s.Handler(m)
}

func (c *conn) Watch(f func(broker.Event)) func() {
	c.locked(func() { c.watchers[&f] = true })
	return func() { c.locked(func() { delete(c.watchers, &f) }) }
}

func (c *conn) reconnect() {
	var watchers []*func(broker.Event)
	c.locked(func() { c.cutOff, watchers = false, slices.Collect(maps.Keys(c.watchers)) })
	for _, f := range watchers {
		(*f)(broker.Event{Kind: broker.Reconnected})
	}
}

func (c *conn) Connected() (connected bool) {
	c.locked(func() { connected = !c.cutOff })
	return connected
}

func (*conn) MaxMessageBytes() int { return broker.MaxMessageBytes }

func (*conn) Close() error { return nil }
