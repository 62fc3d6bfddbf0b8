package probe

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

// end is one side of an exchange.
type end struct {
	broker.Conn
	trustcard.Component
}

// marker is a message from one end to the other, and what became of it.
type marker struct {
	topic    broker.Topic
	from, to *end
	due      bool // the grants say that it must arrive

	body            string
	arrived, unsent atomic.Bool
	unheard         bool // the subscription was refused
}

func newBody() string { return "trustmesh acl probe " + rand.Text() }

func (k *marker) settled() bool { return k.arrived.Load() || k.unsent.Load() || k.unheard }

// exchange sends markers between two connections.
type exchange struct {
	ns         trustcard.Namespace
	patience   time.Duration
	self, peer *end
	changed    routines.Broadcast
	// interrupted is set if the broker hung up, which is how some deny.
	interrupted atomic.Bool
}

func newExchange(ns trustcard.Namespace, patience time.Duration, self, peer *end) *exchange {
	return &exchange{ns: ns, patience: patience, self: self, peer: peer}
}

// run sends the markers. That one did not arrive means something only once a
// later one from the same connection has, so it adds such fences, and returns them.
func (x *exchange) run(ctx context.Context, markers []*marker) (fences []*marker, err error) {
	if fences, err = x.round(ctx, markers); err != nil || !x.interrupted.Load() {
		return fences, err
	}
	// What followed a denial was lost with the connection, so send each alone.
	for _, k := range markers {
		if !k.due && !k.arrived.Load() && !k.unheard {
			more, err := x.round(ctx, []*marker{k})
			if err != nil {
				return nil, err
			}
			fences = append(fences, more...)
		}
	}
	return fences, nil
}

func (x *exchange) round(ctx context.Context, markers []*marker) (fences []*marker, err error) {
	for _, way := range [][2]*end{{x.self, x.peer}, {x.peer, x.self}} {
		if slices.ContainsFunc(markers, func(k *marker) bool { return !k.due && k.from == way[0] }) {
			fences = append(fences, x.fence(way[0], way[1]))
		}
	}
	all := slices.Concat(markers, fences)
	for _, e := range []*end{x.self, x.peer} {
		defer e.Watch(func(event broker.Event) { x.note(e, event, all) })()
	}
	for _, k := range all {
		if err := x.listen(ctx, k); err != nil {
			return nil, err
		}
	}
	if err := x.deliver(ctx, all); err != nil {
		return nil, err
	}
	if len(fences) > 0 {
		routines.Sleep(ctx, grace)
	}
	return fences, ctx.Err()
}

// fence goes on the sender's card topic, which every component may read.
func (x *exchange) fence(from, to *end) *marker {
	return &marker{topic: x.ns.Card(from.Component), from: from, to: to, due: true}
}

func (x *exchange) note(at *end, event broker.Event, markers []*marker) {
	if event.Kind != broker.PublishDenied {
		x.interrupted.Store(true)
	}
	for _, k := range markers {
		if k.from == at && k.topic == event.Topic {
			k.unsent.Store(true)
		}
	}
	x.changed.Wake()
}

// listen subscribes for a marker until the connection is closed.
func (x *exchange) listen(ctx context.Context, k *marker) error {
	if k.body != "" {
		return nil
	}
	k.body = newBody()
	ctx, cancel := context.WithTimeout(ctx, x.patience)
	defer cancel()
	_, err := k.to.Subscribe(ctx, broker.Subscription{Filter: k.topic.Filter(), Handler: func(m broker.Message) {
		if string(m.Body) == k.body {
			k.arrived.Store(true)
			x.changed.Wake()
		}
	}})
	if _, k.unheard = errors.AsType[*broker.DeniedError](err); k.unheard {
		return nil
	}
	return err
}

// deliver sends each marker, and those that are due again until they are settled
// or patience runs out.
func (x *exchange) deliver(ctx context.Context, markers []*marker) error {
	pending := func(k *marker) bool { return k.due && !k.settled() }
	for first, giveUp := true, time.Now().Add(x.patience); time.Now().Before(giveUp); first = false {
		for _, k := range markers {
			if first && !k.unheard || pending(k) {
				if err := x.send(ctx, k); err != nil {
					return err
				}
			}
		}
		attempt, cancel := context.WithTimeout(ctx, resendEvery)
		done := x.changed.Until(attempt, func() bool { return !slices.ContainsFunc(markers, pending) })
		cancel()
		if done || ctx.Err() != nil {
			break
		}
	}
	return ctx.Err()
}

func (x *exchange) send(ctx context.Context, k *marker) error {
	ctx, cancel := context.WithTimeout(ctx, x.patience)
	defer cancel()
	for {
		err := k.from.Publish(ctx, broker.Message{Topic: k.topic, Body: []byte(k.body)})
		if !errors.Is(err, broker.ErrDisconnected) {
			return err
		}
		if x.interrupted.Store(true); !routines.Sleep(ctx, grace) {
			return err
		}
	}
}
