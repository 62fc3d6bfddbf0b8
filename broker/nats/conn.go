package nats

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	natsio "github.com/nats-io/nats.go"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/subject"
)

// What one subscription may hold for a slow handler before it drops messages.
const (
	maxPendingMessages = 1 << 17
	maxPendingBytes    = 128 << 20
)

type conn struct {
	url      string
	options  []natsio.Option
	log      *zap.Logger
	group    *routines.Group
	watchers routines.Listeners[broker.Event]
	client   atomic.Pointer[natsio.Conn]

	mu   sync.Mutex
	subs map[*subscription]struct{}
}

type subscription struct {
	broker.Subscription
	live *natsio.Subscription
}

// adopt makes client the current one and moves every subscription to it.
func (c *conn) adopt(client *natsio.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.client.Store(client)
	for s := range c.subs {
		if err := c.attach(s); err != nil {
			c.log.Error("could not restore a subscription", zap.Stringer("filter", s.Filter), zap.Error(err))
		}
	}
}

func (c *conn) attach(s *subscription) error {
	live, err := c.client.Load().QueueSubscribe(subject.Swap(s.Filter.String()), s.Group, func(m *natsio.Msg) {
		topic, err := broker.ParseTopic(subject.Swap(m.Subject))
		if err != nil {
			c.log.Warn("dropped a message", zap.Error(err))
			return
		}
		properties := make(broker.Properties, 0, len(m.Header))
		for name, values := range m.Header {
			for _, value := range values {
				properties = append(properties, broker.Property{Name: name, Value: value})
			}
		}
		s.Handler(broker.Message{Topic: topic, Properties: properties, Body: m.Data})
	})
	if err != nil {
		return err
	}
	s.live = live
	return live.SetPendingLimits(maxPendingMessages, maxPendingBytes)
}

func (c *conn) Subscribe(ctx context.Context, want broker.Subscription) (func(), error) {
	s := &subscription{Subscription: want}
	c.mu.Lock()
	err := c.attach(s)
	c.subs[s] = struct{}{}
	c.mu.Unlock()
	unsubscribe := sync.OnceFunc(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.subs, s)
		_ = s.live.Unsubscribe() // It fails only when there is nothing left to undo.
	})
	if err == nil {
		err = c.confirm(ctx, want.Filter)
	}
	if err != nil {
		unsubscribe()
		return nil, fmt.Errorf("subscribe: %w", err)
	}
	return unsubscribe, nil
}

// confirm waits for a round trip. The server answers in order, so by then it
// has reported a denial if there is one.
func (c *conn) confirm(ctx context.Context, filter broker.Filter) error {
	for {
		attempt, cancel := context.WithTimeout(ctx, flushTimeout)
		client := c.client.Load()
		before := client.LastError()
		err := client.FlushWithContext(attempt)
		cancel()
		if err == nil {
			refusal := "Subscription to " + strconv.Quote(subject.Swap(filter.String()))
			for _, last := range []error{before, client.LastError()} {
				if errors.Is(last, natsio.ErrPermissionViolation) && strings.Contains(last.Error(), refusal) {
					return &broker.DeniedError{Action: "subscribe", Filter: filter}
				}
			}
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-c.group.Context().Done():
			return natsio.ErrConnectionClosed
		case <-time.After(firstRetry):
		}
	}
}

func (c *conn) Publish(ctx context.Context, m broker.Message) error {
	if err := errors.Join(ctx.Err(), m.Check(c.MaxMessageBytes())); err != nil {
		return err
	}
	out := &natsio.Msg{Subject: subject.Swap(m.Topic.String()), Data: m.Body}
	if len(m.Properties) > 0 {
		out.Header = make(natsio.Header, len(m.Properties))
		for _, p := range m.Properties {
			out.Header.Add(p.Name, p.Value)
		}
	}
	err := c.client.Load().PublishMsg(out)
	if errors.Is(err, natsio.ErrReconnectBufExceeded) || errors.Is(err, natsio.ErrConnectionClosed) {
		return broker.ErrDisconnected
	}
	return err
}

func (c *conn) Watch(f func(broker.Event)) func() { return c.watchers.Add(f) }

func (c *conn) Connected() bool { return c.client.Load().IsConnected() }

func (c *conn) MaxMessageBytes() int {
	return int(min(c.client.Load().MaxPayload(), broker.MaxMessageBytes))
}

func (c *conn) Close() error {
	c.group.Stop()
	client := c.client.Load()
	defer client.Close()
	if !client.IsConnected() {
		return nil
	}
	return client.FlushTimeout(flushTimeout)
}
