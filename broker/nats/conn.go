package nats

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	natsio "github.com/nats-io/nats.go"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/subject"
)

type conn struct {
	url      string
	options  []natsio.Option
	log      *zap.Logger
	group    *routines.Group
	watchers routines.Listeners[broker.Event]
	faults   routines.Listeners[error]
	changed  routines.Signal // the client has come back, or has given up
	client   atomic.Pointer[natsio.Conn]

	mu   sync.Mutex
	subs map[*subscription]struct{}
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

// Client is for acl/probe, which has to try what this adapter never does.
func (c *conn) Client() *natsio.Conn { return c.client.Load() }
