// Package discovery carries A2A agent cards, each signed by the agent that it
// describes. Every agent may publish on the one discovery topic, so only the
// signature says whose card it is.
package discovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

const purpose identity.Purpose = "trustmesh.agent-card"

const (
	propAgent     = "agentId"
	propSignature = "signature"

	maxCardBytes  = 256 << 10
	maxCards      = 100_000
	maxAwaited    = 10_000
	lifeIntervals = 5
	lookupTimeout = 2 * time.Second
)

// Announce publishes the member's agent card once.
func Announce(ctx context.Context, member *identity.Member, card a2a.AgentCard) error {
	body, err := card.Marshal()
	if err != nil {
		return err
	}
	if len(body) > maxCardBytes {
		return fmt.Errorf("the agent card has %d bytes, and the limit is %d", len(body), maxCardBytes)
	}
	signature, err := member.SignData(purpose, body)
	if err != nil {
		return err
	}
	properties := broker.Properties{}.With(propAgent, member.Component().ID()).With(propSignature, signature)
	return member.Conn().Publish(ctx, broker.Message{Topic: member.Namespace().Discovery(), Properties: properties, Body: body})
}

// Directory holds the agent cards heard lately. It starts listening at its
// first lookup, so a component that needs no card verifies none.
//
// Every card comes on the one topic. So in a large mesh an agent listens only
// while it waits for a card, and verifies no other.
type Directory struct {
	member   *identity.Member
	unsigned func(agentID string) bool
	changed  routines.Broadcast

	listening   chan struct{} // a lock that a waiter can leave
	unsubscribe func()
	closed      bool

	mu    sync.Mutex
	cards map[string]entry
	// awaited holds until when to listen for each card that a lookup has asked for.
	awaited map[string]time.Time
}

type entry struct {
	card                 a2a.AgentCard
	signed, heard, lapse time.Time
}

// NewDirectory returns an empty directory. unsigned names the agents whose
// cards count without a signature.
func NewDirectory(member *identity.Member, unsigned func(agentID string) bool) *Directory {
	return &Directory{member: member, unsigned: unsigned, listening: make(chan struct{}, 1), cards: map[string]entry{}, awaited: map[string]time.Time{}}
}

// Close stops listening.
func (d *Directory) Close() {
	d.listening <- struct{}{}
	defer func() { <-d.listening }()
	if d.unsubscribe != nil {
		d.unsubscribe()
	}
	d.unsubscribe, d.closed = nil, true
}

func (d *Directory) sparing() bool {
	return d.member.Component().Type() == trustcard.Agent && d.member.Registry().Crowded()
}

// find returns what is held of an agent, and whether to ask for more. If so the
// card is awaited: one who answers no sync request sends it within an interval.
func (d *Directory) find(id string, now time.Time) (held entry, ask bool) {
	interval := d.member.Settings().CardInterval
	d.mu.Lock()
	defer d.mu.Unlock()
	if held = d.cards[id]; held.lapse.After(now) && (!d.sparing() || now.Sub(held.heard) < interval) {
		return held, false
	}
	if len(d.awaited) >= maxAwaited {
		maps.DeleteFunc(d.awaited, func(_ string, until time.Time) bool { return !until.After(now) })
	}
	if _, known := d.awaited[id]; known || len(d.awaited) < maxAwaited {
		d.awaited[id] = now.Add(2 * interval)
	}
	return held, true
}

// awaits reports whether m claims to be a card that is wanted.
func (d *Directory) awaits(m broker.Message) bool {
	id := m.Properties.Get(propAgent)
	if id == "" && len(m.Body) <= maxCardBytes {
		card, _ := a2a.ParseAgentCard(m.Body) // One that cannot be read names nobody.
		id = card.Name
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.awaited[id].After(d.member.Now())
}

// rest stops listening if no card is wanted. It never waits: the next message tries again.
func (d *Directory) rest() {
	select {
	case d.listening <- struct{}{}:
		defer func() { <-d.listening }()
	default:
		return
	}
	now := d.member.Now()
	d.mu.Lock()
	for id, until := range d.awaited {
		if until.After(now) {
			d.mu.Unlock()
			return
		}
		delete(d.awaited, id)
	}
	d.mu.Unlock()
	if d.unsubscribe != nil {
		d.unsubscribe()
		d.unsubscribe = nil
	}
}

func (d *Directory) listen(ctx context.Context) (err error) {
	select {
	case d.listening <- struct{}{}:
		defer func() { <-d.listening }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if d.unsubscribe == nil && !d.closed {
		d.unsubscribe, err = d.member.Conn().Subscribe(ctx, broker.Subscription{Filter: d.member.Namespace().Discovery().Filter(), Handler: d.hear})
	}
	return err
}

// Lookup returns an agent's card, asking the agent for it if need be.
func (d *Directory) Lookup(ctx context.Context, agent trustcard.Component) (a2a.AgentCard, error) {
	if d.member.Registry().Revoked(registry.RevokedComponent, agent.ID()) {
		return a2a.AgentCard{}, fmt.Errorf("agent %s is %w", agent.ID(), registry.ErrRevoked)
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	for {
		changed, now := d.changed.Next(), d.member.Now()
		held, ask := d.find(agent.ID(), now)
		var err error
		if ask && ctx.Err() == nil {
			if err = d.listen(ctx); err == nil {
				d.member.Registry().Sync(ctx, agent)
			}
		}
		if held.lapse.After(now) { // An old one serves while a newer is fetched.
			return held.card, nil
		} else if err != nil {
			return a2a.AgentCard{}, fmt.Errorf("listen for agent cards: %w", err)
		}
		select {
		case <-changed:
		case <-time.After(lookupTimeout / 8):
		case <-ctx.Done():
			return a2a.AgentCard{}, fmt.Errorf("agent %s has not published its card: check that it is running", agent.ID())
		}
	}
}

func (d *Directory) hear(m broker.Message) {
	if d.sparing() && !d.awaits(m) {
		d.rest()
		return
	}
	d.member.Registry().Resolve(m.Size(), func() error { return d.accept(m) }, func(err error) {
		if err != nil {
			d.member.Logger().Warn("refused an agent card", zap.Error(err))
		}
	})
}

func (d *Directory) accept(m broker.Message) error {
	if _, repeated := m.Properties.Repeated(); repeated || len(m.Body) > maxCardBytes {
		return fmt.Errorf("it repeats a property, or has more than %d bytes", maxCardBytes)
	}
	card, err := a2a.ParseAgentCard(m.Body)
	if err != nil {
		return err
	}
	agent, err := trustcard.NewComponent(trustcard.Agent, cmp.Or(m.Properties.Get(propAgent), card.Name))
	if err != nil {
		return err
	}
	now, settings := d.member.Now(), d.member.Settings()
	signed := now
	if !d.unsigned(agent.ID()) {
		if signed, err = d.member.VerifyData(purpose, agent, m.Body, m.Properties.Get(propSignature)); err != nil {
			return fmt.Errorf("the card of %s: %w", agent, err)
		}
	}
	life := lifeIntervals * settings.CardInterval
	d.mu.Lock()
	defer d.mu.Unlock()
	held, known := d.cards[agent.ID()]
	if now.Sub(signed) > settings.ClockSkew+life || signed.Before(held.signed) && held.lapse.After(now) {
		return fmt.Errorf("the card of %s is out of date", agent)
	}
	if !known && len(d.cards) >= maxCards {
		if maps.DeleteFunc(d.cards, func(_ string, e entry) bool { return !e.lapse.After(now) }); len(d.cards) >= maxCards {
			return errors.New("the directory is full")
		}
	}
	d.cards[agent.ID()] = entry{card, signed, now, now.Add(life)}
	delete(d.awaited, agent.ID())
	d.changed.Wake()
	return nil
}
