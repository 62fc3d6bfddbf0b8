package hub

import (
	"context"
	"crypto/ed25519"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/multiformats/go-multiaddr"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
)

func (h *Hub) joinNetwork() (err error) {
	if h.host, err = p2p.NewHost(ed25519.NewKeyFromSeed(h.current.Load().Identity), h.config.Listen, h.config.Announce, h.verifier); err != nil {
		return err
	}
	h.closers = append(h.closers, h.host.Close)
	if h.events, err = h.host.JoinEvents(h.group.Context(), func(m *pubsub.Message) bool { return m.GetFrom() == h.host.ID() }); err != nil {
		return err
	}
	resources := relay.DefaultResources()
	resources.Limit = nil // A relayed reply streams for as long as a direct one.
	resources.MaxCircuits, resources.MaxReservations = maxCircuits, maxReservations
	resources.MaxReservationsPerIP, resources.MaxReservationsPerASN = maxReservations, maxReservations
	service, err := relay.New(h.host, relay.WithResources(resources), relay.WithACL(&h.members))
	if err != nil {
		return err
	}
	h.closers = append(h.closers, service.Close)
	h.host.SetStreamHandler(wire.ProtocolSnapshot, func(stream network.Stream) {
		if !h.group.Go(func(ctx context.Context) { h.sendSnapshots(ctx, stream) }) {
			_ = stream.Reset()
		}
	})
	return nil
}

// sendSnapshots serves only a valid token, since revocations name users.
func (h *Hub) sendSnapshots(ctx context.Context, stream network.Stream) {
	defer func() { _ = stream.Close() }()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	id := stream.Conn().RemotePeer()
	var decision *policy.Decision
	hello, err := p2p.ReadHello(stream)
	if err == nil {
		decision, err = h.verifier.Authenticate(ctx, hello.Biscuit, id.String())
	}
	if !p2p.Answer(stream, nil, err) {
		return
	}
	defer h.members.add(id)()
	h.host.ConnManager().Protect(id, stream.ID())
	defer h.host.ConnManager().Unprotect(id, stream.ID())
	for sent := int64(0); ; {
		// The token is judged first and the state read after, so that a revoked
		// node's last snapshot is one that tells it so.
		changed := h.changed.Next()
		decision, err = h.verifier.Recheck(ctx, decision)
		h.changing.Lock()
		current := h.current.Load()
		h.changing.Unlock()
		var frame []byte
		if current.Version != sent {
			frame, sent = current.sealed, current.Version
		}
		if p2p.Send(stream, frame) != nil || err != nil {
			return
		}
		select {
		case <-changed:
		case <-time.After(min(wire.Heartbeat, decision.Until().Sub(h.config.Now()))):
		case <-ctx.Done():
			return
		}
	}
}

// members are the peers that follow the hub with a valid token. Only they may use the relay.
type members struct {
	mu      sync.Mutex
	streams map[peer.ID]int
}

func (m *members) add(id peer.ID) (remove func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.streams == nil {
		m.streams = map[peer.ID]int{}
	}
	m.streams[id]++
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.streams[id]--; m.streams[id] == 0 {
			delete(m.streams, id)
		}
	}
}

func (m *members) count() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.streams)
}

func (m *members) AllowReserve(id peer.ID, _ multiaddr.Multiaddr) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.streams[id] > 0
}

func (m *members) AllowConnect(from peer.ID, address multiaddr.Multiaddr, _ peer.ID) bool {
	return m.AllowReserve(from, address)
}
