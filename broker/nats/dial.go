// Package nats connects a component to a NATS server. Start with [Dial].
//
// It never uses inboxes or the native reply subject: a server that lets a
// login answer requests also lets it publish where its ACL says it may not.
package nats

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v4"
	natsio "github.com/nats-io/nats.go"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/logcap"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/subject"
)

const (
	firstRetry   = 50 * time.Millisecond
	longestRetry = 2 * time.Second
	pingInterval = 5 * time.Second // Two unanswered pings end a silent connection.
	flushTimeout = 2 * time.Second
	writeTimeout = 10 * time.Second
)

// Dial logs in to a NATS server. While the server is unreachable it waits and
// retries until ctx ends; a refused login or certificate is an error at once.
// After Dial returns, ctx no longer matters, and the connection comes back
// from every outage until it is closed.
func Dial(ctx context.Context, cfg Config) (broker.Conn, error) {
	options, err := cfg.options()
	if err != nil {
		return nil, err
	}
	c := &conn{
		url:     cfg.URL,
		log:     logcap.Wrap(cfg.Logger),
		subs:    map[*subscription]struct{}{},
		group:   routines.NewGroup(ctx),
		changed: routines.NewSignal(),
	}
	c.options = slices.Concat(options, c.resilience())
	if err := c.connect(ctx, unreachable); err != nil {
		c.group.Stop()
		if errors.Is(err, natsio.ErrAuthorization) {
			return nil, fmt.Errorf("the broker at %s refused the login %q: check its credentials, and that the broker has loaded the current ACLs",
				cfg.URL, cfg.User)
		}
		return nil, fmt.Errorf("connect to the broker at %s: %w", cfg.URL, err)
	}
	c.group.Go(c.supervise)
	return c, nil
}

func newBackoff() backoff.BackOff {
	return backoff.NewExponentialBackOff(backoff.WithInitialInterval(firstRetry),
		backoff.WithMaxInterval(longestRetry), backoff.WithMaxElapsedTime(0))
}

func (c *conn) resilience() []natsio.Option {
	delays := newBackoff()
	return []natsio.Option{
		natsio.MaxReconnects(-1),
		natsio.IgnoreAuthErrorAbort(),
		natsio.CustomReconnectDelay(func(attempt int) time.Duration {
			if attempt <= 1 {
				delays.Reset()
			}
			return delays.NextBackOff()
		}),
		// A signed message that waited out an outage would arrive stale.
		natsio.ReconnectBufSize(-1),
		natsio.PingInterval(pingInterval),
		natsio.FlusherTimeout(writeTimeout),
		natsio.ReconnectOnFlusherError(),
		natsio.DisconnectErrHandler(func(_ *natsio.Conn, err error) {
			if c.group.Context().Err() == nil {
				c.log.Warn("lost the broker; reconnecting", zap.Error(err))
			}
		}),
		natsio.ReconnectHandler(func(*natsio.Conn) { c.changed.Raise() }),
		natsio.ClosedHandler(func(*natsio.Conn) { c.changed.Raise() }),
		natsio.ErrorHandler(c.asyncError),
	}
}

func (c *conn) connect(ctx context.Context, retry func(error) bool) error {
	var last error
	err := backoff.Retry(func() error {
		client, err := natsio.Connect(c.url, c.options...)
		switch {
		case err == nil:
			c.adopt(client)
			return nil
		case !retry(err):
			return backoff.Permanent(err)
		case last == nil:
			c.log.Warn("waiting for the broker", zap.String("url", c.url), zap.Error(err))
		}
		last = err
		return err
	}, backoff.WithContext(newBackoff(), ctx))
	if err != nil && ctx.Err() != nil && last != nil {
		return fmt.Errorf("%w; is it running? (%w)", last, ctx.Err())
	}
	return err
}

// unreachable tells a server that may yet come from one that said no.
func unreachable(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Op != "remote error" // That is a TLS alert.
	}
	if strings.Contains(err.Error(), "Authentication Timeout") { // A crowd logs in at once, and it did not get to us.
		return true
	}
	// net.Error would be too wide: the error for a missing file is one too.
	return !errors.Is(err, natsio.ErrTLS) && (errors.Is(err, natsio.ErrNoServers) || errors.Is(err, io.EOF))
}

// supervise reports each return of the broker. It also starts over after the
// protocol errors on which the client library gives up for good.
func (c *conn) supervise(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.changed:
		}
		if client := c.client.Load(); client.IsClosed() {
			c.log.Warn("the broker closed the connection; reconnecting", zap.Error(client.LastError()))
			if c.connect(ctx, func(error) bool { return true }) != nil {
				return
			}
		}
		// After a round trip the server has the subscriptions. If it is only slow
		// the event is still due; if it is gone again, another signal follows.
		attempt, cancel := context.WithTimeout(ctx, flushTimeout)
		_ = c.client.Load().FlushWithContext(attempt)
		cancel()
		if ctx.Err() == nil && c.Connected() {
			c.log.Info("reconnected to the broker")
			c.watchers.Call(broker.Event{Kind: broker.Reconnected})
		}
	}
}

var deniedPublish = regexp.MustCompile(`Violation for Publish to "([^"]+)"`)

func (c *conn) asyncError(_ *natsio.Conn, sub *natsio.Subscription, err error) {
	c.log.Warn("the broker reported an error", zap.Error(err))
	c.faults.Call(err)
	if errors.Is(err, natsio.ErrSlowConsumer) {
		dropped := broker.Event{Kind: broker.Dropped}
		if sub != nil {
			dropped.Filter, _ = broker.ParseFilter(subject.Swap(sub.Subject)) // On an error it is zero, which means any.
		}
		c.watchers.Call(dropped)
	}
	if match := deniedPublish.FindStringSubmatch(err.Error()); match != nil {
		if topic, err := broker.ParseTopic(subject.Swap(match[1])); err == nil {
			c.watchers.Call(broker.Event{Kind: broker.PublishDenied, Topic: topic})
		}
	}
}
