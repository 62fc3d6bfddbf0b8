package p2p

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// renewers has a renewer for each holder and provider that have a call open between them.
type renewers struct {
	mu  sync.Mutex
	all map[route]*renewer
}

type route struct {
	latest   *Latest
	provider peer.ID
}

// renewer keeps both sides' tokens current for the calls on one route. One
// handshake shows the caller's newest token and brings back the provider's.
type renewer struct {
	route
	peer *Peer
	stop context.CancelFunc

	// calls has, for each, when to ask for the provider's next token. The lock of renewers guards it.
	calls map[*guard]time.Time
}

// guardProvider is [Peer.Guard] for the calling side, where the provider's token is watched.
func (p *Peer) guardProvider(parent context.Context, call Call, c channel) (_ context.Context, release func()) {
	g := p.startGuard(parent, c.provider, func(ctx context.Context, token []byte) (*policy.Decision, error) {
		return p.withNewKeys(ctx, func() (*policy.Decision, error) {
			return p.verifier.CheckProvider(ctx, token, c.provider.Peer(), call.Service)
		})
	})
	if call.Latest != nil {
		r := p.joinRenewer(route{call.Latest, c.Conn().RemotePeer()}, call.Token, g)
		context.AfterFunc(g.ctx, func() { r.leave(g) })
	}
	return g.ctx, g.release
}

// joinRenewer starts a renewer with a route's first call, which has shown the provider a token.
func (p *Peer) joinRenewer(to route, shown []byte, g *guard) *renewer {
	due := RenewAt(p.config.Now(), g.first.Expires())
	p.renewers.mu.Lock()
	defer p.renewers.mu.Unlock()
	if p.renewers.all == nil {
		p.renewers.all = map[route]*renewer{}
	}
	r := p.renewers.all[to]
	if r == nil {
		ctx, stop := context.WithCancel(p.group.Context())
		r = &renewer{route: to, peer: p, stop: stop, calls: map[*guard]time.Time{}}
		p.renewers.all[to] = r
		p.group.Go(func(context.Context) { r.run(ctx, shown) })
	}
	r.calls[g] = due
	return r
}

// leave stops the renewer with its last call.
func (r *renewer) leave(g *guard) {
	r.peer.renewers.mu.Lock()
	defer r.peer.renewers.mu.Unlock()
	delete(r.calls, g)
	if len(r.calls) == 0 {
		r.stop()
		delete(r.peer.renewers.all, r.route)
	}
}

func (r *renewer) run(ctx context.Context, shown []byte) {
	for ctx.Err() == nil {
		changed := r.latest.changed.Next()
		token := r.latest.Token()
		if !bytes.Equal(token, shown) || r.isDue() {
			r.peer.followWith(token)
			r.showUntilAnswered(ctx)
			shown = token
		}
		select {
		case <-changed:
		case <-time.After(guardPoll):
		case <-ctx.Done():
		}
	}
}

// showUntilAnswered does not repeat a token that was refused, or that the provider has no protocol for.
func (r *renewer) showUntilAnswered(ctx context.Context) {
	for pause := firstRetry; ; pause = min(2*pause, lastRetry) {
		err := r.show(ctx, r.latest.Token())
		if !isTemporary(err) || !r.providerRenews() || !routines.Sleep(ctx, pause) {
			break
		}
	}
	r.reschedule()
}

func (r *renewer) show(ctx context.Context, token []byte) error {
	ctx = network.WithNoDial(ctx, "the calls end with their connection")
	stream, theirs, err := r.peer.handshake(ctx, r.provider, wire.ProtocolRenew, wire.AuthFrame{Biscuit: token})
	if err != nil {
		return err
	}
	_ = stream.Close() // It has said all that it had to.
	for _, g := range r.open() {
		_ = g.renew(ctx, theirs) // The call has ended, or goes on under the provider's last token.
	}
	return nil
}

// providerRenews goes by the protocols that the provider has announced on its connection.
func (r *renewer) providerRenews() bool {
	known, err := r.peer.Host.Peerstore().SupportsProtocols(r.provider, wire.ProtocolRenew)
	return err == nil && len(known) > 0
}

func (r *renewer) open() []*guard {
	r.peer.renewers.mu.Lock()
	defer r.peer.renewers.mu.Unlock()
	return slices.Collect(maps.Keys(r.calls))
}

// isDue reports whether a call needs the provider's next token.
func (r *renewer) isDue() bool {
	now := r.peer.config.Now()
	r.peer.renewers.mu.Lock()
	defer r.peer.renewers.mu.Unlock()
	for _, due := range r.calls {
		if !now.Before(due) {
			return true
		}
	}
	return false
}

func (r *renewer) reschedule() {
	now := r.peer.config.Now()
	r.peer.renewers.mu.Lock()
	defer r.peer.renewers.mu.Unlock()
	for g := range r.calls {
		r.calls[g] = RenewAt(now, g.expires())
	}
}
