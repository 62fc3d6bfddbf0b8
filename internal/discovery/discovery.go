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
type Directory struct {
	member   *identity.Member
	unsigned func(agentID string) bool
	changed  routines.Broadcast

	listening   chan struct{} // a lock that a waiter can leave
	unsubscribe func()

	mu    sync.Mutex
	cards map[string]entry
}

type entry struct {
	card          a2a.AgentCard
	signed, lapse time.Time
}

// NewDirectory returns an empty directory. unsigned names the agents whose
// cards count without a signature.
func NewDirectory(member *identity.Member, unsigned func(agentID string) bool) *Directory {
	return &Directory{member: member, unsigned: unsigned, listening: make(chan struct{}, 1), cards: map[string]entry{}}
}

// Close stops listening.
func (d *Directory) Close() {
	d.listening <- struct{}{}
	defer func() { <-d.listening }()
	if d.unsubscribe != nil {
		d.unsubscribe()
	}
	d.unsubscribe = func() {}
}

func (d *Directory) listen(ctx context.Context) (err error) {
	select {
	case d.listening <- struct{}{}:
		defer func() { <-d.listening }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if d.unsubscribe == nil {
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
	if err := d.listen(ctx); err != nil {
		return a2a.AgentCard{}, fmt.Errorf("listen for agent cards: %w", err)
	}
	for {
		changed := d.changed.Next()
		d.mu.Lock()
		e := d.cards[agent.ID()]
		d.mu.Unlock()
		if e.lapse.After(d.member.Now()) {
			return e.card, nil
		}
		d.member.Registry().Sync(ctx, agent)
		select {
		case <-changed:
		case <-time.After(lookupTimeout / 8):
		case <-ctx.Done():
			return a2a.AgentCard{}, fmt.Errorf("agent %s has not published its card: check that it is running", agent.ID())
		}
	}
}

func (d *Directory) hear(m broker.Message) {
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
	d.cards[agent.ID()] = entry{card, signed, now.Add(life)}
	d.changed.Wake()
	return nil
}
