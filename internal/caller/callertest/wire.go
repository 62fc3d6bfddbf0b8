package callertest

import (
	"context"
	"sync/atomic"

	"github.com/trustmesh/trustmesh/broker"
)

// Tamper returns what to publish in place of a message.
type Tamper func(broker.Message) []broker.Message

// Wire is a connection that can lose, repeat, alter or hold back what it publishes.
type Wire struct {
	broker.Conn
	tamper atomic.Pointer[Tamper]
}

// Tamper applies f to each later message.
func (w *Wire) Tamper(f Tamper) { w.tamper.Store(&f) }

// Lose drops the first message that matches. The channel then gets it.
func (w *Wire) Lose(match func(broker.Message) bool) <-chan broker.Message {
	lost := make(chan broker.Message, 1)
	var done atomic.Bool
	w.Tamper(func(m broker.Message) []broker.Message {
		if match(m) && !done.Swap(true) {
			lost <- m
			return nil
		}
		return []broker.Message{m}
	})
	return lost
}

// Publish implements [broker.Conn].
func (w *Wire) Publish(ctx context.Context, m broker.Message) error {
	messages := []broker.Message{m}
	if tamper := w.tamper.Load(); tamper != nil {
		messages = (*tamper)(m)
	}
	for _, m := range messages {
		if err := w.Conn.Publish(ctx, m); err != nil {
			return err
		}
	}
	return nil
}
