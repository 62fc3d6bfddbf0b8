package nats

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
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
	if want.Filter == (broker.Filter{}) || want.Handler == nil {
		return nil, errors.New("subscribe: a subscription needs a filter and a handler")
	}
	verdict := &verdict{
		refusal: "Subscription to " + strconv.Quote(subject.Swap(want.Filter.String())),
		earlier: c.client.Load().LastError(),
	}
	defer c.faults.Add(verdict.hear)()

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
	// A client that the server has closed is replaced, and adopt attaches s then.
	if err == nil || errors.Is(err, natsio.ErrConnectionClosed) {
		err = c.roundTrip(ctx)
	}
	if err == nil && verdict.denied(ctx, c.client.Load().LastError()) {
		err = &broker.DeniedError{Action: "subscribe", Filter: want.Filter}
	}
	if err != nil {
		unsubscribe()
		return nil, fmt.Errorf("subscribe: %w", err)
	}
	return unsubscribe, nil
}

// roundTrip returns once the server has dealt with all that was sent before.
func (c *conn) roundTrip(ctx context.Context) error {
	for {
		attempt, cancel := context.WithTimeout(ctx, flushTimeout)
		err := c.client.Load().FlushWithContext(attempt)
		cancel()
		if err == nil {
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

// verdict finds out whether the server refused one subscription. The client's
// last error cannot tell alone: it may be left from an earlier attempt, or have
// been overwritten since. The error handler hears every error, in order, but late.
type verdict struct {
	refusal string
	earlier error // the client's last error before the subscription was sent

	mu      sync.Mutex
	heard   []error
	changed routines.Broadcast
}

func (v *verdict) hear(err error) {
	v.mu.Lock()
	v.heard = append(v.heard, err)
	v.mu.Unlock()
	v.changed.Wake()
}

func (v *verdict) hasHeard(match func(error) bool) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.ContainsFunc(v.heard, match)
}

func (v *verdict) refuses(err error) bool {
	return errors.Is(err, natsio.ErrPermissionViolation) && strings.Contains(err.Error(), v.refusal)
}

// denied takes the client's last error after a round trip, and lets the handler
// catch up with it.
func (v *verdict) denied(ctx context.Context, last error) bool {
	isLast := func(err error) bool { return errors.Is(err, last) }
	if last == nil || isLast(v.earlier) {
		return v.hasHeard(v.refuses)
	}
	ctx, cancel := context.WithTimeout(ctx, flushTimeout) // Not every error reaches the handler.
	defer cancel()
	v.changed.Until(ctx, func() bool { return v.hasHeard(isLast) })
	return v.refuses(last) || v.hasHeard(v.refuses)
}
