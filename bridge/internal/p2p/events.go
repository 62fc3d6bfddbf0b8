package p2p

import (
	"context"
	"slices"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
)

// JoinEvents runs GossipSub until ctx ends. Only what accept passes is delivered or passed on.
func (h *Host) JoinEvents(ctx context.Context, accept func(*pubsub.Message) bool) (*pubsub.Topic, error) {
	gossip, err := pubsub.NewGossipSub(ctx, h.Host, pubsub.WithFloodPublish(true), pubsub.WithMaxMessageSize(maxEventBytes*16),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(wire.EventsTopic)))
	if err != nil {
		return nil, err
	}
	err = gossip.RegisterTopicValidator(wire.EventsTopic, func(_ context.Context, _ peer.ID, m *pubsub.Message) bool {
		return len(m.Data) <= maxEventBytes && accept(m)
	})
	if err != nil {
		return nil, err
	}
	return gossip.Join(wire.EventsTopic)
}

// hearEvents lets a ban reach a node that has lost the hub but not its neighbours.
func (p *Peer) hearEvents() error {
	topic, err := p.Host.JoinEvents(p.group.Context(), p.hear)
	if err != nil {
		return err
	}
	_, err = topic.Relay() // It ends with the context.
	return err
}

// hear acts on an event, and reports whether it is the hub's. A new key is taken
// only from a snapshot, since the old key that vouches for it may have leaked.
func (p *Peer) hear(m *pubsub.Message) bool {
	var event wire.Event
	if wire.Unmarshal(m.Data, &event) != nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if m.GetFrom() != p.hub.ID || event.Millis > p.config.Now().Add(maxEventLead).UnixMilli() ||
		!slices.ContainsFunc(p.snapshot.Keys, func(key wire.RootKey) bool { return event.SignedBy(key.Public) }) {
		return false
	}
	if event.Millis <= p.snapshot.Version {
		return true
	}
	p.retry.Raise()
	if event.Type == wire.EventBan && len(p.kept.EarlyBans) < maxEarlyBans {
		if p.kept.EarlyBans == nil {
			p.kept.EarlyBans = map[string]int64{}
		}
		p.kept.EarlyBans[event.Peer] = max(event.Millis, p.kept.EarlyBans[event.Peer])
		p.apply()
		p.save()
	}
	return true
}
