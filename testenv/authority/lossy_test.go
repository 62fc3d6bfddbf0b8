package authority_test

import (
	"context"
	"sync/atomic"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// lossyConn makes an ordinary agent misbehave.
type lossyConn struct {
	broker.Conn
	// deaf loses cancels and notices, and all else that comes from then on.
	deaf atomic.Bool
	// mute loses every reply but an offer.
	mute bool
}

func (c *lossyConn) Subscribe(ctx context.Context, s broker.Subscription) (func(), error) {
	handle := s.Handler
	s.Handler = func(message broker.Message) {
		if !c.deaf.Load() {
			handle(message)
		}
	}
	return c.Conn.Subscribe(ctx, s)
}

func (c *lossyConn) Publish(ctx context.Context, message broker.Message) error {
	if c.mute && message.Properties.Get("replySeq") != "" && message.Properties.Get(taskwire.PropSignal) == "" {
		return nil
	}
	return c.Conn.Publish(ctx, message)
}

// serve runs a replica of an agent in the test.
func (m *mesh) serve(id string, conn broker.Conn, handler agent.Handler) {
	m.t.Helper()
	config := agent.Config{Namespace: m.file.Namespace.String(), ID: id, DrainTimeout: 1}
	replica := brokertest.Must(agent.Connect(m.t.Context(), conn, config))
	m.t.Cleanup(replica.Close)
	if err := replica.Start(m.t.Context(), handler); err != nil {
		m.t.Fatal(err)
	}
}
