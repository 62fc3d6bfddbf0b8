package p2p

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
)

// Host is a libp2p host with the mesh's DHT, behind the connection gate. It
// dials nobody of its own accord: no bootstrap peer, mDNS, port mapping or AutoNAT.
type Host struct {
	host.Host
	DHT  *dht.IpfsDHT
	gate gate
}

// NewHost listens on multiaddresses, and tells others of announce instead if it
// is not empty. A host that listens nowhere only queries the DHT.
func NewHost(key ed25519.PrivateKey, listen, announce []string, verifier *policy.Verifier) (*Host, error) {
	identity, errKey := crypto.UnmarshalEd25519PrivateKey(key)
	listenOn, errListen := ParseAddresses(listen)
	announced, errAnnounce := ParseAddresses(announce)
	if err := errors.Join(errKey, errListen, errAnnounce); err != nil {
		return nil, err
	}
	resources, err := newResources()
	if err != nil {
		return nil, err
	}
	connections, err := connmgr.NewConnManager(maxConnections/2, maxConnections*3/4)
	if err != nil {
		return nil, errors.Join(err, resources.Close())
	}
	h := &Host{gate: gate{verifier}}
	h.Host, err = libp2p.New(
		libp2p.Identity(identity), libp2p.UserAgent("trustmesh"), libp2p.EnableRelay(), libp2p.NoListenAddrs,
		// With port reuse, a second process could share a port unnoticed.
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()), libp2p.Transport(quic.NewTransport),
		libp2p.ConnectionGater(h.gate), libp2p.ResourceManager(resources), libp2p.ConnectionManager(connections),
		libp2p.ForceReachabilityPrivate(), libp2p.DisableIdentifyAddressDiscovery(), libp2p.DisableMetrics(),
		libp2p.AddrsFactory(func(own []multiaddr.Multiaddr) []multiaddr.Multiaddr {
			if len(announced) > 0 {
				return slices.Clone(announced)
			}
			return own
		}))
	if err != nil {
		return nil, fmt.Errorf("start libp2p: %w", err)
	}
	mode := dht.ModeClient
	for _, address := range listenOn { // Given several at once, libp2p is content if one works.
		if err := h.Network().Listen(address); err != nil {
			return nil, errors.Join(fmt.Errorf("listen on %s: %w", address, err), h.Host.Close())
		}
		mode = dht.ModeServer
	}
	if h.DHT, err = dht.New(h.Host, dht.Mode(mode), dht.ProtocolPrefix(wire.DHTPrefix), dht.DisableValues(), dht.BootstrapPeers()); err != nil {
		return nil, errors.Join(err, h.Host.Close())
	}
	return h, nil
}

// newResources raises libp2p's limits, which stop one peer at about 64 calls.
func newResources() (network.ResourceManager, error) {
	streams := func(n rcmgr.LimitVal) rcmgr.ResourceLimits {
		return rcmgr.ResourceLimits{Streams: 2 * n, StreamsInbound: n, StreamsOutbound: n, Memory: rcmgr.LimitVal64(n) << 20}
	}
	system := streams(maxStreams)
	system.Conns, system.ConnsInbound, system.ConnsOutbound, system.FD = maxConnections, maxConnections, maxConnections, maxConnections
	transient := streams(2 * maxStreamsPerPeer)
	transient.Conns, transient.ConnsInbound, transient.FD = 2*maxConnsPerIP, 2*maxConnsPerIP, 2*maxConnsPerIP
	limits := rcmgr.PartialLimitConfig{
		System: system, Transient: transient, ProtocolDefault: streams(maxStreams / 4),
		PeerDefault: streams(2 * maxStreamsPerPeer), ProtocolPeerDefault: streams(maxStreamsPerPeer),
	}.Build(rcmgr.DefaultLimits.AutoScale())
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits), rcmgr.WithMetricsDisabled(), rcmgr.WithLimitPerSubnet(
		[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: maxConnsPerIP}}, []rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: maxConnsPerIP}}))
}

// Addresses returns where the host can be dialled, each ending in its peer id.
func (h *Host) Addresses() (all []string) {
	for _, address := range h.Addrs() {
		all = append(all, address.String()+"/p2p/"+h.ID().String())
	}
	slices.Sort(all)
	return all
}

// DropBanned closes the connections that the gate would now refuse.
func (h *Host) DropBanned() {
	for _, id := range h.Network().Peers() {
		if !h.gate.InterceptPeerDial(id) {
			_ = h.Network().ClosePeer(id) // It is closed either way.
		}
	}
}

// Close ends every connection.
func (h *Host) Close() error { return errors.Join(h.DHT.Close(), h.Host.Close()) }

// ParseAddresses reads multiaddresses.
func ParseAddresses(texts []string) (all []multiaddr.Multiaddr, _ error) {
	for _, text := range texts {
		address, err := multiaddr.NewMultiaddr(text)
		if err != nil {
			return nil, fmt.Errorf("%.120q is not a multiaddress: write /ip4/127.0.0.1/tcp/4001 or /ip4/127.0.0.1/udp/4001/quic-v1", text)
		}
		all = append(all, address)
	}
	return all, nil
}

// ParseID reads a peer id. One id has several spellings, so compare only what
// the result's String returns.
func ParseID(text string) (peer.ID, error) {
	const longest = 128 // Decoding base 58 takes time by the square of the length.
	if len(text) <= longest {
		if id, err := peer.Decode(text); err == nil {
			return id, nil
		}
	}
	return "", fmt.Errorf("%.80q is not a peer id: one looks like 12D3KooW…", text)
}

// IDOf returns the peer id of a key.
func IDOf(key ed25519.PrivateKey) (string, error) {
	identity, err := crypto.UnmarshalEd25519PrivateKey(key)
	if err != nil {
		return "", err
	}
	id, err := peer.IDFromPrivateKey(identity)
	return id.String(), err
}

// gate drops a banned peer as soon as its id is known, relayed or not.
type gate struct{ verifier *policy.Verifier }

func (g gate) InterceptPeerDial(id peer.ID) bool { return !g.verifier.Banned(id.String()) }

func (g gate) InterceptSecured(_ network.Direction, id peer.ID, _ network.ConnMultiaddrs) bool {
	return g.InterceptPeerDial(id)
}

func (gate) InterceptAddrDial(peer.ID, multiaddr.Multiaddr) bool { return true }

func (gate) InterceptAccept(network.ConnMultiaddrs) bool { return true }

func (gate) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
