package p2p

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/observe"
)

// Call says who calls what.
type Call struct {
	// Token is a Biscuit bound to the calling [Peer].
	Token []byte
	// Latest, if set, has Token and then each that follows it, which the provider is
	// shown while the call is open. Without it, the call ends when either side's token does.
	Latest  *Latest
	Service policy.Service
	// Peer is the provider. If it is empty, the call goes to the one last used, or
	// else to the first in the DHT that admits the token and whose own token passes.
	Peer string
	// Tried, if set, hears how the search for a provider in the DHT went: each
	// one that was tried, or else that there was none, under the peer "".
	Tried func(peer string, err error)
}

// OwnCall returns a call as a node's own user, which lasts while the node renews its token.
func (p *Peer) OwnCall(s policy.Service, provider string) Call {
	return Call{Token: p.Token(), Latest: &p.own, Service: s, Peer: provider}
}

// newestToken is asked at each step, since finding a provider can outlast a short token.
func (c Call) newestToken() []byte {
	if c.Latest == nil {
		return c.Token
	}
	return c.Latest.Token()
}

func (c Call) tried(peer string, err error) {
	if c.Tried != nil {
		c.Tried(peer, err)
	}
}

// channel is a stream on which each side has accepted the other's token.
type channel struct {
	network.Stream
	provider *policy.Decision
	token    []byte // The provider's.
}

func (p *Peer) open(ctx context.Context, call Call, proto protocol.ID) (channel, error) {
	if err := call.Service.Validate(); err != nil {
		return channel{}, fmt.Errorf("%w: %w", ErrNotFound, err)
	}
	if err := p.catchUp(ctx, call.Token); err != nil {
		return channel{}, err
	}
	if call.Peer != "" {
		id, err := ParseID(call.Peer)
		if err != nil {
			return channel{}, fmt.Errorf("%w: %w", ErrNotFound, err)
		}
		return p.openTo(ctx, id, call, proto)
	}
	return p.openAny(ctx, call, proto)
}

func (p *Peer) openAny(ctx context.Context, call Call, proto protocol.ID) (channel, error) {
	fault := fmt.Errorf("%w: no other node offers %s", ErrNotFound, call.Service)
	last, done := p.providers.await(ctx, call.Service)
	defer done()
	if last != "" {
		c, err := p.openTo(ctx, last, call, proto)
		if _, refused := errors.AsType[*RefusedError](err); err != nil && !refused {
			last = "" // The DHT may have a new address for it.
			p.providers.remember(call.Service, last)
		} else if call.tried(last.String(), err); refused {
			fault = err
		} else {
			return c, nil
		}
	}
	found := last != ""
	for id := range p.Candidates(ctx, call.Service) {
		if id == last {
			continue
		}
		c, err := p.openTo(ctx, id, call, proto)
		if err == nil || ctx.Err() == nil { // A caller's leaving is not the provider's verdict.
			call.tried(id.String(), err)
		}
		if found = true; err == nil {
			p.providers.remember(call.Service, id)
			return c, nil
		}
		// A refusal says more than a stale record does.
		if errors.Is(fault, ErrNotFound) || errors.Is(fault, ErrUnavailable) && !errors.Is(err, ErrNotFound) {
			fault = err
		}
	}
	if ctx.Err() != nil {
		return channel{}, context.Cause(ctx)
	}
	if !found {
		call.tried("", fault)
	}
	return channel{}, fault
}

func (p *Peer) openTo(ctx context.Context, id peer.ID, call Call, proto protocol.ID) (channel, error) {
	switch {
	case id == p.Host.ID():
		return channel{}, fmt.Errorf("%w: a node cannot call itself: use the backend directly", ErrNotFound)
	case p.verifier.Banned(id.String()):
		return channel{}, fmt.Errorf("%w: %s is banned", ErrUntrusted, id)
	}
	if err := p.dial(ctx, id); err != nil {
		return channel{}, fmt.Errorf("%w: %s cannot be reached, directly or through the hub: %w", ErrUnavailable, id, err)
	}
	hello := wire.AuthFrame{
		Biscuit: call.newestToken(), Service: call.Service.String(), Traceparent: observe.TraceparentOf(ctx),
	}
	stream, token, err := p.handshake(ctx, id, proto, hello)
	if err != nil {
		return channel{}, err
	}
	provider, err := p.withNewKeys(ctx, func() (*policy.Decision, error) {
		return p.verifier.CheckProvider(ctx, token, id.String(), call.Service)
	})
	if err != nil {
		_ = stream.Reset()
		return channel{}, fmt.Errorf("%w %s: %v", ErrUntrusted, id, err) //nolint:errorlint // It must not read as a refusal of the caller.
	}
	return channel{stream, provider, token}, nil
}

// dial prefers a direct connection, which outlives the hub.
func (p *Peer) dial(ctx context.Context, id peer.ID) error {
	if p.Host.Network().Connectedness(id) == network.Connected || p.dialDirect(ctx, id) == nil {
		return nil
	}
	lookup, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if len(p.Host.Peerstore().Addrs(id)) == 0 {
		if _, err := p.Host.DHT.FindPeer(lookup, id); err == nil && p.dialDirect(ctx, id) == nil {
			return nil
		}
	}
	viaHub, err := p.relayAddress()
	if err != nil {
		return err
	}
	p.Host.Peerstore().AddAddr(id, viaHub, peerstore.TempAddrTTL)
	if dialler, ok := p.Host.Network().(*swarm.Swarm); ok {
		dialler.Backoff().Clear(id)
	}
	ctx, cancel = context.WithTimeout(ctx, HandshakeTimeout)
	defer cancel()
	return p.Host.Connect(ctx, peer.AddrInfo{ID: id})
}

// dialDirect also passes over libp2p's back-off, which would outlast a restart.
func (p *Peer) dialDirect(ctx context.Context, id peer.ID) error {
	ctx, cancel := context.WithTimeout(network.WithForceDirectDial(ctx, "direct first"), dialTimeout)
	defer cancel()
	_, err := p.Host.Network().DialPeer(ctx, id)
	return err
}

// handshake shows a token, and returns the other side's, unchecked.
func (p *Peer) handshake(ctx context.Context, id peer.ID, proto protocol.ID, hello wire.AuthFrame) (network.Stream, []byte, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	stream, err := p.Host.NewStream(ctx, id, proto)
	if err != nil {
		return nil, nil, fmt.Errorf("%w: %s took no stream, and may have banned this peer: %w", ErrUnavailable, id, err)
	}
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	var answer wire.AuthResponse
	if err = wire.Write(stream, &hello); err == nil {
		err = wire.Read(stream, &answer)
	}
	switch {
	case err != nil:
		err = fmt.Errorf("%w: %s did not answer, and may have banned this peer: %w", ErrUnavailable, id, err)
	case !answer.Success:
		err = &RefusedError{Peer: id.String(), Reason: tidy(answer.Error)}
	default:
		return stream, answer.Biscuit, nil
	}
	_ = stream.Reset()
	return nil, nil, err
}

// ReadHello reads the first frame of an incoming stream, within a time.
func ReadHello(stream network.Stream) (hello wire.AuthFrame, err error) {
	if err := stream.SetReadDeadline(time.Now().Add(HandshakeTimeout)); err != nil {
		return hello, err
	}
	if err := wire.Read(stream, &hello); err != nil {
		return hello, &policy.Refusal{Kind: policy.ErrUnauthenticated, Rule: "the first frame cannot be read: " + err.Error()}
	}
	return hello, stream.SetReadDeadline(time.Time{})
}

// Answer accepts a hello with the own token, or refuses it for a reason. It
// reports whether the stream may go on.
func Answer(stream network.Stream, own []byte, refusal error) bool {
	answer := wire.AuthResponse{Success: true, Biscuit: own}
	if refusal != nil {
		answer = wire.AuthResponse{Error: Reason(refusal)}
	}
	return Send(stream, wire.Marshal(&answer)) == nil && refusal == nil
}

// Send writes a frame, within a time.
func Send(stream network.Stream, frame []byte) error {
	if err := stream.SetWriteDeadline(time.Now().Add(WriteTimeout)); err != nil {
		return err
	}
	return wire.WriteFrame(stream, frame)
}
