// Package p2p is the libp2p side of the bridge. A [Peer] follows the hub, finds
// providers and calls them, with a Biscuit of the caller's choice each time:
// start with [Start], then [Peer.Session] for MCP or [Peer.Proxy] for HTTP.
// A node adds stream handlers to its Peer; the hub uses only [Host].
package p2p

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/memo"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// Config describes a peer. The zero value is one that only calls: it has a new
// id, listens nowhere and keeps nothing on disk.
type Config struct {
	// Key is behind the peer id.
	Key ed25519.PrivateKey
	// Listen and Announce are as for [NewHost].
	Listen, Announce []string
	// Services are announced in the DHT. A peer that has any can be reached
	// through the hub's relay.
	Services    []policy.Service
	Attenuation policy.Attenuation
	// ViewFile keeps keys, bans and revocations across restarts.
	ViewFile string
	Logger   *zap.Logger
	// Now is the clock that tokens are judged by.
	Now func() time.Time
}

// Peer is a member of a mesh. It is safe for concurrent use.
type Peer struct {
	Host *Host

	config    Config
	verifier  *policy.Verifier
	group     *routines.Group
	retry     routines.Signal
	providers providers
	served    servedCalls
	renewers  renewers
	// own has the token again, for the calls that a node makes.
	own Latest
	// changed wakes for anything below, and for the verifier's view.
	changed routines.Broadcast

	mu       sync.Mutex
	hub      peer.AddrInfo
	hubKey   ed25519.PublicKey
	kept     keptView
	resaving bool // kept is not on disk, and a goroutine is seeing to that.
	snapshot wire.Snapshot
	token    []byte // The peer's own, if it is a node.
	link     link
}

// Start returns a peer that knows no hub yet: see [Peer.SetHub].
func Start(config Config) (_ *Peer, err error) {
	config.Logger = cmp.Or(config.Logger, zap.NewNop())
	if config.Now == nil {
		config.Now = time.Now
	}
	if config.Key == nil {
		if _, config.Key, err = ed25519.GenerateKey(nil); err != nil {
			return nil, err
		}
	}
	p := &Peer{config: config, retry: routines.NewSignal(), group: routines.NewGroup(context.Background())}
	p.served.renewals = memo.New[holder, *renewal](maxRenewalBytes)
	if p.verifier, err = policy.NewVerifier(policy.View{}, config.Now); err != nil {
		return nil, err
	}
	if err := p.loadView(); err != nil {
		return nil, err
	}
	if len(config.Services) > 0 && len(config.Listen)+len(config.Announce) == 0 {
		config.Announce = []string{circuit} // The DHT takes no provider without an address.
	}
	if p.Host, err = NewHost(config.Key, config.Listen, config.Announce, p.verifier); err != nil {
		return nil, err
	}
	if err := p.hearEvents(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.group.Go(p.follow)
	return p, nil
}

// ID returns the peer id, to which a token for this peer must be bound.
func (p *Peer) ID() string { return p.Host.ID().String() }

// Close ends every call.
func (p *Peer) Close() error {
	p.group.Stop()
	return p.Host.Close()
}

// SetHub says where the hub is. The peer id in the addresses is the root of
// trust, so they must come from where the tokens do. Repeating it costs little.
func (p *Peer) SetHub(addresses []string) error {
	hub, key, err := parseHub(addresses)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if hub.ID != p.hub.ID {
		if p.hub.ID != "" {
			p.config.Logger.Warn("the hub has a new peer id, so all that the old one said is dropped", zap.Stringer("hub", hub.ID))
			_ = p.Host.Network().ClosePeer(p.hub.ID) // It is closed either way.
		}
		p.hubKey, p.kept, p.snapshot, p.link.following = key, keptView{}, wire.Snapshot{}, false
		p.apply()
	}
	p.hub = hub
	return nil
}

func parseHub(addresses []string) (peer.AddrInfo, ed25519.PublicKey, error) {
	parsed, err := ParseAddresses(addresses)
	if err != nil {
		return peer.AddrInfo{}, nil, err
	}
	hubs, err := peer.AddrInfosFromP2pAddrs(parsed...)
	if err != nil || len(hubs) != 1 {
		return peer.AddrInfo{}, nil, fmt.Errorf("the hub's %d addresses must all end in /p2p/ and one peer id", len(addresses))
	}
	key, err := keyOf(hubs[0].ID)
	return hubs[0], key, err
}

func keyOf(hub peer.ID) (ed25519.PublicKey, error) {
	key, err := hub.ExtractPublicKey()
	if err != nil {
		return nil, fmt.Errorf("the hub's peer id is not that of an Ed25519 key: %w", err)
	}
	return key.Raw()
}

// SetToken gives a node its own token, which says what target it is and is
// shown to callers and to the hub.
func (p *Peer) SetToken(token []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.token = token
	p.offer(token)
	p.apply()
	p.own.Set(token)
}

// Token returns what [Peer.SetToken] was last given.
func (p *Peer) Token() []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.token
}

// Status is how a peer stands with its hub.
type Status struct {
	Hub string
	// Version is that of the snapshot in force, or 0 if there is none.
	Version int64
	// Following says that changes arrive as they happen. Otherwise Fault says
	// why not, unless an attempt with the latest token is still under way.
	Following bool
	Fault     error
	// Announced says that the relay and the DHT have been told of the services.
	Announced bool
	// OldKey says that the own token is not signed by the hub's newest key.
	OldKey bool
}

// Status returns the present state, and a channel that closes when it may have changed.
func (p *Peer) Status() (Status, <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := Status{Hub: p.hub.ID.String(), Version: p.snapshot.Version, Following: p.link.following, Announced: p.link.announced, OldKey: p.link.oldKey}
	if !s.Following && p.link.tried == p.link.offered {
		s.Fault = p.link.fault
	}
	return s, p.changed.Next()
}

const circuit = "/p2p-circuit"

func (p *Peer) relayAddress() (multiaddr.Multiaddr, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return multiaddr.NewMultiaddr("/p2p/" + p.hub.ID.String() + circuit)
}
