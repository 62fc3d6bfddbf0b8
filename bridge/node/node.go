// Package node offers MCP servers and inference endpoints to a mesh, checks each
// caller's Biscuit offline, and lets local programs use other nodes' services.
//
// [Join] enrols a node with an OIDC token, and [Start] runs it. A node that gets
// its tokens some other way is started with a [TokenSource].
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/logcap"
	"github.com/trustmesh/trustmesh/internal/metrics"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/weburl"
	"github.com/trustmesh/trustmesh/trustcard"
)

// ErrConfig marks an error that lies in how a node is configured.
var ErrConfig = errors.New("the node's configuration")

// Config describes a node. Only Dir is required.
type Config struct {
	// Dir is the state folder. It is created if missing.
	Dir string
	// Source supplies the node's own tokens. The default is the login that [Join] saved.
	Source TokenSource

	// File holds the services and the local rules.
	File policy.NodeConfig
	// WorkDir is where commands run, and where a relative path to one starts.
	WorkDir string

	// Listen holds libp2p multiaddresses. Without any, the node is reached only
	// through the hub's relay. Announce, if set, is what others are told instead.
	Listen, Announce []string

	// BindAddress is a loopback host:port for the local routes. Empty serves none.
	BindAddress string
	// APIToken guards the local routes. The default is generated, as api-token in Dir.
	APIToken string

	Logger *zap.Logger
	// Now is the clock that tokens are judged by. The default is [time.Now].
	Now func() time.Time
}

func (c Config) validate() error {
	seen := map[policy.Service]bool{}
	for _, s := range c.File.Services {
		if err := s.Validate(); err != nil {
			return err
		} else if seen[s.Service()] {
			return fmt.Errorf("%s is listed twice: rename or remove one", s.Service())
		}
		seen[s.Service()] = true
	}
	if host, _, err := net.SplitHostPort(c.BindAddress); c.BindAddress != "" && (err != nil || !weburl.IsLoopback(host)) {
		return fmt.Errorf("the local routes act as the node's user, so %.80q must be on loopback, as in 127.0.0.1:8080", c.BindAddress)
	}
	_, err := p2p.ParseAddresses(slices.Concat(c.Listen, c.Announce))
	return err
}

// Node is a running node.
type Node struct {
	config   Config
	log      *zap.Logger
	refusals *zap.Logger // capped, since any peer can cause them
	folder   folder
	peer     *p2p.Peer
	services map[policy.Service]service
	metrics  *metrics.Set
	url      string

	group   *routines.Group
	closers []func() error
	closing sync.Once
}

// Start returns once the node has caught up with the hub and announced its
// services. If the hub is away it serves from what it last heard. The node runs
// until [Node.Close]; ctx bounds only the start.
func Start(ctx context.Context, config Config) (*Node, error) {
	if err := config.validate(); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	n := &Node{config: config, log: cmp.Or(config.Logger, zap.NewNop()), refusals: logcap.Wrap(config.Logger), group: routines.NewGroup(ctx), metrics: metrics.ForPeer(ctx, trustcard.Node)}
	if err := n.start(ctx); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Node) start(ctx context.Context) (err error) {
	if n.folder, err = openFolder(n.config.Dir); err != nil {
		return err
	}
	if n.config.Source == nil {
		if n.config.Source, err = openLogin(n.folder, n.config.Now); err != nil {
			return err
		}
	}
	unlock, err := n.folder.lock()
	if err != nil {
		return err
	}
	n.closers = append(n.closers, unlock)
	key, err := n.folder.key()
	if err != nil {
		return err
	}
	if err := n.openServices(); err != nil {
		return err
	}
	config := p2p.Config{
		Key: key, Listen: n.config.Listen, Announce: n.config.Announce, Attenuation: n.config.File.Attenuation,
		ViewFile: n.folder.path(viewFile), Logger: n.log, Now: n.config.Now,
	}
	for _, s := range n.config.File.Services {
		config.Services = append(config.Services, s.Service())
	}
	if n.peer, err = p2p.Start(config); err != nil {
		return err
	}
	n.closers = append(n.closers, n.peer.Close)
	if err := n.keepEnrolled(ctx); err != nil {
		return err
	}
	// Nothing is served before this, so a ban made while the node was down comes first.
	if err := n.awaitHub(ctx); err != nil {
		return err
	}
	n.servePeers()
	n.awaitStatus(ctx, func(s p2p.Status) bool { return s.Announced || !s.Following })
	return errors.Join(n.showState(), n.serveLocal(), ctx.Err())
}

func (n *Node) awaitHub(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, enrolTimeout)
	defer cancel()
	started := time.Now()
	status := n.awaitStatus(ctx, func(s p2p.Status) bool {
		// A hub that refuses is there, and a renewed token may yet reach it.
		_, refused := errors.AsType[*p2p.RefusedError](s.Fault)
		return s.Following || s.Fault != nil && (s.Version > 0 && !refused || time.Since(started) > catchUpWait)
	})
	if status.Version == 0 {
		return fmt.Errorf("the node needs the hub for its first keys, bans and revocations: %w", cmp.Or(status.Fault, ctx.Err()))
	}
	return nil
}

// awaitStatus returns the status that met a condition, or the last one when ctx ended.
func (n *Node) awaitStatus(ctx context.Context, met func(p2p.Status) bool) p2p.Status {
	for {
		status, changed := n.peer.Status()
		if met(status) {
			return status
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return status
		}
	}
}

// Close ends every stream and command.
func (n *Node) Close() (err error) {
	n.closing.Do(func() {
		n.group.Stop()
		for _, closer := range slices.Backward(n.closers) {
			err = errors.Join(err, closer())
		}
	})
	return err
}

// ID returns the node's peer id.
func (n *Node) ID() string { return n.peer.ID() }

// URL returns where the local routes are, or "".
func (n *Node) URL() string { return n.url }
