package p2p

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	relay "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// link is the state of the stream on which the hub sends snapshots.
type link struct {
	token []byte // What the next attempt shows.
	// offered counts tokens, and tried is the count at the start of the last failed attempt.
	offered, tried       int
	fault                error
	following, announced bool
	oldKey               bool
}

// offer is called with the lock.
func (p *Peer) offer(token []byte) int {
	p.link.token = token
	p.link.offered++
	p.retry.Raise()
	return p.link.offered
}

// followWith has a peer without a token of its own show this one when it next
// turns to the hub, which ends a stream with the token that opened it.
func (p *Peer) followWith(token []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.token == nil {
		p.offer(token)
	}
}

// catchUp has a peer without a token of its own follow the hub with a caller's.
// If the hub is away, the last snapshot serves.
func (p *Peer) catchUp(ctx context.Context, token []byte) error {
	p.mu.Lock()
	isNode, turn := p.token != nil, 0
	if !isNode {
		turn = p.offer(token)
	}
	p.mu.Unlock()
	var err error
	settled := p.changed.Until(ctx, func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		if err = nil; p.snapshot.Version == 0 {
			err = fmt.Errorf("%w: nothing has come from the hub yet: %v", ErrUnavailable, p.link.fault) //nolint:errorlint // Its kind is not the call's.
		}
		return p.link.following || p.link.tried >= turn || p.group.Context().Err() != nil
	})
	if !settled {
		return ctx.Err()
	}
	return err
}

func (p *Peer) follow(ctx context.Context) {
	defer p.changed.Wake()
	for wait := firstRetry; ctx.Err() == nil; wait = min(2*wait, lastRetry) {
		p.mu.Lock()
		hub, before := p.hub, p.link
		p.mu.Unlock()
		err := errors.New("the hub's address is not known")
		if len(hub.Addrs) > 0 && before.token != nil {
			err = p.followOnce(ctx, hub, before.token)
		}
		p.mu.Lock()
		lost, isNode := p.link.following, p.token != nil
		if p.link.following = false; lost {
			p.link.fault, wait = nil, firstRetry // A stream ends with its token, so this is no fault yet.
			p.retry.Raise()
		} else {
			p.link.fault, p.link.tried = err, before.offered
		}
		p.mu.Unlock()
		p.changed.Wake()
		if isNode && !lost && before.token != nil && before.fault == nil && ctx.Err() == nil {
			p.config.Logger.Warn("cannot follow the hub; the last keys, bans and revocations stay in force", zap.Error(err))
		}
		var again <-chan time.Time
		if _, refused := errors.AsType[*RefusedError](err); isNode || !refused && before.token != nil {
			again = time.After(wait) // Otherwise the next call brings a token.
		}
		select {
		case <-ctx.Done():
		case <-p.retry:
		case <-again:
		}
	}
}

func (p *Peer) followOnce(ctx context.Context, hub peer.AddrInfo, token []byte) error {
	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	p.Host.Peerstore().AddAddrs(hub.ID, hub.Addrs, peerstore.AddressTTL)
	if err := p.dialDirect(ctx, hub.ID); err != nil {
		return fmt.Errorf("dial the hub: %w", err)
	}
	p.Host.ConnManager().Protect(hub.ID, "hub")
	stream, _, err := p.handshake(ctx, hub.ID, wire.ProtocolSnapshot, wire.AuthFrame{Biscuit: token})
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = stream.Reset() })
	if err := p.takeNext(stream); err != nil {
		return err
	}
	// The DHT would add the hub by itself, but a call may come first.
	_, _ = p.Host.DHT.RoutingTable().TryAddPeer(hub.ID, true, false)
	p.mu.Lock()
	p.link.following, p.link.fault = p.snapshot.Version > 0, nil
	p.mu.Unlock()
	p.changed.Wake()
	helpers.Go(func() { p.keepAnnounced(ctx, hub) })
	for err == nil {
		err = p.takeNext(stream)
	}
	return err
}

// takeNext reads a snapshot, or the empty frame that says the last one stands.
func (p *Peer) takeNext(stream network.Stream) error {
	_ = stream.SetReadDeadline(time.Now().Add(3 * wire.Heartbeat)) // A dead stream fails the read.
	sealed, err := wire.ReadFrame(stream, wire.MaxSnapshotBytes)
	if err != nil || len(sealed) == 0 {
		return err
	}
	return p.take(sealed)
}

// keepAnnounced runs for each new stream, since a hub that has restarted knows nothing.
func (p *Peer) keepAnnounced(ctx context.Context, hub peer.AddrInfo) {
	for {
		wait := announceEvery
		if err := p.announce(ctx, hub); ctx.Err() != nil {
			return
		} else if err != nil {
			p.config.Logger.Warn("could not announce the node's services; trying again", zap.Error(err))
			wait = announceTimeout
		}
		p.mu.Lock()
		p.link.announced = true
		p.mu.Unlock()
		p.changed.Wake()
		if !routines.Sleep(ctx, wait) {
			return
		}
	}
}

func (p *Peer) announce(ctx context.Context, hub peer.AddrInfo) error {
	if len(p.config.Services) == 0 {
		p.Host.DHT.RefreshRoutingTable() // Neighbours are what is left when the hub stops.
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, announceTimeout)
	defer cancel()
	_, err := relay.Reserve(ctx, p.Host, hub)
	return errors.Join(err, p.provide(ctx))
}
