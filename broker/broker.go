// Package broker is what the mesh needs from a message broker: topics,
// messages and the small [Conn] interface. Get a Conn from an adapter such as
// broker/nats or broker/mqtt; broker/embedded runs a broker in process.
package broker

import (
	"context"
	"errors"
	"fmt"
)

// ErrDisconnected reports that the broker is away. The connection keeps trying
// to come back, and nothing is queued for it meanwhile.
var ErrDisconnected = errors.New("not connected to the broker")

// Conn is one login's connection. It reconnects and restores its
// subscriptions by itself until it is closed, and is safe for concurrent use.
type Conn interface {
	// Publish hands m to the broker. Success does not mean delivery: a broker
	// may report a denial only later, as an [Event].
	Publish(ctx context.Context, m Message) error
	// Subscribe returns once the broker has the subscription, waiting for the
	// broker if it is away. The handler gets one message at a time, in order;
	// messages on different subscriptions may overtake each other. Success does
	// not mean permission: Mosquitto grants what it then never delivers.
	Subscribe(ctx context.Context, s Subscription) (unsubscribe func(), err error)
	// Watch reports events to f, which must not block, until stop is called.
	Watch(f func(Event)) (stop func())
	// Connected reports whether the broker is reachable now.
	Connected() bool
	// MaxMessageBytes is the limit on [Message.Size].
	MaxMessageBytes() int
	// Close sends what is pending and ends the connection.
	Close() error
}

// Subscription asks for the messages that match a filter.
type Subscription struct {
	Filter Filter
	// Group, if set, shares the messages: each goes to one member of the group.
	Group   string
	Handler func(Message)
}

// EventKind says what happened to a connection.
type EventKind int

// The kinds of event.
const (
	// Reconnected means that the broker is back, with subscriptions restored.
	Reconnected EventKind = iota + 1
	// Dropped means that a handler fell behind and messages were lost.
	Dropped
	// PublishDenied means that the ACL refused a publish to [Event.Topic].
	PublishDenied
)

// Event is something that happened outside any call.
type Event struct {
	Kind  EventKind
	Topic Topic
	// Filter is that of the subscription whose messages were [Dropped]. If it is
	// zero, any may have lost some.
	Filter Filter
}

// DeniedError reports that the broker's ACL refused something.
type DeniedError struct {
	Action string // "publish" or "subscribe"
	Filter Filter
}

func (e *DeniedError) Error() string {
	return fmt.Sprintf("the broker does not let this login %s to %s: grant that (`trustmesh acl compile` writes all grants)",
		e.Action, e.Filter)
}

// SubscribeAll makes every subscription or none.
func SubscribeAll(ctx context.Context, conn Conn, subs ...Subscription) (unsubscribe func(), err error) {
	var made []func()
	unsubscribe = func() {
		for _, undo := range made {
			undo()
		}
	}
	for _, s := range subs {
		undo, err := conn.Subscribe(ctx, s)
		if err != nil {
			unsubscribe()
			return nil, err
		}
		made = append(made, undo)
	}
	return unsubscribe, nil
}
