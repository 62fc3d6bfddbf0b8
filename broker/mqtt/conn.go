package mqtt

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/eclipse/paho.golang/packets"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/routines"
)

const (
	firstFailure  = 0x80 // Reason codes below it mean success.
	notAuthorized = 0x87
)

var errClosed = errors.New("the connection is closed")

type conn struct {
	cfg      Config
	at       endpoint
	log      *zap.Logger
	group    *routines.Group
	watchers routines.Listeners[broker.Event]
	session  atomic.Pointer[session]
	replaced routines.Broadcast // there is a new session, or the connection is closed
	closing  atomic.Bool
	// suspect was the oldest unacknowledged publish when the last session ended.
	// Only the supervisor uses it.
	suspect broker.Topic

	// changing is held from a change of routes until it is written, so that the
	// broker sees changes in the order in which they were made. Take it before mu.
	changing sync.Mutex
	mu       sync.Mutex
	routes   map[string]*route // by name
	lastID   int
}

func (c *conn) Publish(ctx context.Context, m broker.Message) error {
	s := c.session.Load()
	if err := errors.Join(ctx.Err(), m.Check(s.messageBytes)); err != nil {
		return err
	}
	out := &packets.Publish{Topic: m.Topic.String(), QoS: s.qos, Payload: m.Body, Properties: &packets.Properties{}}
	for _, p := range m.Properties {
		if size := max(len(p.Name), len(p.Value)); size > maxStringBytes {
			return fmt.Errorf("property %.40s is more than MQTT carries: %w", p.Name, &broker.TooLargeError{Size: size, Limit: maxStringBytes})
		}
		out.Properties.User = append(out.Properties.User, packets.User{Key: p.Name, Value: p.Value})
	}
	if s.qos > 0 {
		select {
		case s.slots <- struct{}{}:
			out.PacketID = s.depart(&flight{topic: m.Topic})
		case <-s.ended:
			return broker.ErrDisconnected
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return s.send(out)
}

func (c *conn) Watch(f func(broker.Event)) func() { return c.watchers.Add(f) }

func (c *conn) Connected() bool { return c.session.Load().live() }

func (c *conn) MaxMessageBytes() int { return c.session.Load().messageBytes }

func (c *conn) Close() (err error) {
	if s := c.session.Load(); !c.closing.Swap(true) && s.live() {
		ctx, cancel := context.WithTimeout(c.group.Context(), flushTimeout)
		defer cancel()
		if !s.landed.Until(ctx, func() bool { return len(s.slots) == 0 || !s.live() }) {
			err = fmt.Errorf("the broker has not acknowledged the last %d messages", len(s.slots))
		}
		_ = s.write(&packets.Disconnect{Properties: &packets.Properties{}}) // A courtesy: there is no will to cancel.
		s.end(errClosed)
	}
	c.group.Stop()
	c.replaced.Wake()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range c.routes {
		for _, q := range r.queues {
			q.stop()
		}
	}
	return err
}

// serve reads a session to its end, and returns why it ended.
func (c *conn) serve(ctx context.Context, s *session) error {
	var pinger sync.WaitGroup
	defer pinger.Wait()
	pinger.Go(func() { s.ping(ctx) })
	for s.live() {
		if err := c.receive(s); err != nil {
			s.end(err)
		}
	}
	return s.cause
}

func (c *conn) receive(s *session) error {
	packet, body, err := readPacket(s.in)
	if err != nil {
		return err
	}
	switch p := packet.(type) {
	case *packets.Publish:
		c.dispatch(p, subscriptionIDs(p, body))
		if p.QoS > 0 {
			return s.write(&packets.Puback{PacketID: p.PacketID, Properties: &packets.Properties{}})
		}
	case *packets.Puback:
		c.acknowledged(s.land(p.PacketID, p.ReasonCode), p.ReasonCode)
	case *packets.Suback:
		if len(p.Reasons) != 1 {
			return fmt.Errorf("the broker gave %d answers to one subscription", len(p.Reasons))
		}
		s.land(p.PacketID, p.Reasons[0])
	case *packets.Unsuback:
		s.land(p.PacketID, 0)
	case *packets.Pingresp:
		for _, id := range s.ignored() {
			c.denied(s.land(id, notAuthorized), "it never acknowledged the message")
		}
	case *packets.Disconnect:
		return dismissal(p.ReasonCode)
	default:
		return fmt.Errorf("the broker sent an unexpected %T", p)
	}
	return nil
}

func (c *conn) acknowledged(topic broker.Topic, reason byte) {
	switch {
	case reason == notAuthorized:
		c.denied(topic, "not authorized")
	case reason >= firstFailure:
		c.log.Warn("the broker did not take a message"+c.onSolace("the client profile must allow sending guaranteed messages"),
			zap.Stringer("topic", topic), zap.String("reason", (&packets.Puback{ReasonCode: reason}).Reason()))
	case topic == c.suspect:
		c.suspect = broker.Topic{}
	}
}

// blame finds the publish for which a broker ended a session. One that gives no
// reason may only have restarted, so it must happen twice over the same topic.
func (c *conn) blame(s *session, cause error) {
	topic := s.oldest()
	reason, given := errors.AsType[dismissal](cause)
	switch {
	case given && reason == notAuthorized:
		c.denied(topic, "it ended the connection as not authorized")
	case !given && topic == c.suspect:
		c.denied(topic, "it dropped the connection twice over that topic")
	}
	c.suspect = topic
}

func (c *conn) denied(topic broker.Topic, how string) {
	if !topic.IsZero() {
		c.log.Warn("the broker denied a publish", zap.Stringer("topic", topic), zap.String("how", how))
		c.watchers.Call(broker.Event{Kind: broker.PublishDenied, Topic: topic})
	}
}
