// Package hub turns identities into Biscuits, and tells nodes which keys to
// trust and whom to refuse. It is also their way into the DHT, and their relay.
//
// [Start] runs a hub. Nodes enrol over HTTP with an OIDC token; a program that
// has verified an identity some other way calls [Hub.Mint].
package hub

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/logcap"
	"github.com/trustmesh/trustmesh/internal/reload"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// Hub is a running hub. It is safe for concurrent use.
type Hub struct {
	config   Config
	log      *zap.Logger
	refusals *zap.Logger                   // capped, since anyone can cause them
	policy   *reload.Value[*policy.Policy] // Or nil.
	verifier *policy.Verifier
	issuers  map[string]*issuer
	host     *p2p.Host
	events   *pubsub.Topic
	members  members
	metrics  *metrics
	url      string

	group   *routines.Group
	closers []func() error
	closing sync.Once

	changing sync.Mutex // Held from reading the state to publishing the next.
	store    store
	current  atomic.Pointer[published]
	changed  routines.Broadcast
}

// Start returns once the hub is listening. It asks no issuer anything until a
// node enrols. The hub runs until [Hub.Close]; ctx bounds only the start.
func Start(ctx context.Context, config Config) (*Hub, error) {
	if err := config.validate(); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	config.Overlap = cmp.Or(config.Overlap, defaultOverlap)
	if len(config.Audiences) == 0 {
		config.Audiences = []string{defaultAudience}
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	h := &Hub{config: config, log: cmp.Or(config.Logger, zap.NewNop()), refusals: logcap.Wrap(config.Logger), group: routines.NewGroup(ctx), issuers: newIssuers(config)}
	h.metrics = newMetrics(ctx, h)
	for _, step := range []func() error{h.watchPolicy, h.loadState, h.joinNetwork, h.showState, h.serveHTTP} {
		if err := step(); err != nil {
			return nil, errors.Join(err, h.Close())
		}
	}
	if config.RotateEvery > 0 {
		h.group.Go(h.rotateWhenDue)
	}
	return h, nil
}

func (h *Hub) watchPolicy() (err error) {
	if h.config.PolicyFile == "" {
		return nil
	}
	h.policy, err = reload.Watch(reload.Source[*policy.Policy]{
		Paths: []string{h.config.PolicyFile}, Logger: h.log,
		Parse: func(texts []string) (*policy.Policy, error) {
			p, err := policy.Parse(h.config.PolicyFile, texts[0])
			if err != nil {
				return nil, err
			}
			issuers := h.config.Issuers
			if h.config.OnMesh {
				issuers = append(slices.Clip(issuers), policy.MeshIssuer+" for a node, or a mesh user's idp")
			}
			return p, p.CheckIssuers(issuers)
		},
	})
	if err != nil {
		return fmt.Errorf("%w: %w", ErrConfig, err)
	}
	h.closers = append(h.closers, func() error { h.policy.Close(); return nil })
	return nil
}

func (h *Hub) loadState() (err error) {
	if h.verifier, err = policy.NewVerifier(policy.View{}, h.config.Now); err != nil {
		return err
	}
	var s state
	if h.store, s, err = openStore(h.config.KeysDB); err != nil {
		return err
	}
	h.closers = append(h.closers, h.store.Close)
	if seed := h.config.Key; len(seed) > 0 && !slices.ContainsFunc(s.Given, func(given []byte) bool { return bytes.Equal(given, publicOf(seed)) }) {
		s.Given = append(s.Given, publicOf(seed))
		s.rotate(slices.Clone(seed), h.config.Now(), h.config.Overlap)
	} else if s.Seed == nil {
		s.rotate(newSeed(), h.config.Now(), h.config.Overlap)
	}
	return h.commit(s)
}

// Close stops the hub. Nodes go on serving the tokens that it minted.
func (h *Hub) Close() (err error) {
	h.closing.Do(func() {
		h.group.Stop()
		for _, closer := range slices.Backward(h.closers) {
			err = errors.Join(err, closer())
		}
	})
	return err
}

// Addresses returns the multiaddresses that nodes dial. Each ends in the hub's
// peer id, by which they check all that the hub tells them.
func (h *Hub) Addresses() []string { return h.host.Addresses() }

// URL returns where the HTTP routes are, or "".
func (h *Hub) URL() string { return h.url }

// PublicKey returns the key that signs Biscuits now.
func (h *Hub) PublicKey() ed25519.PublicKey { return publicOf(h.current.Load().Seed) }

// Mint signs a token for an identity that the caller has verified. What is banned
// or revoked gets an error that wraps [policy.ErrDenied].
func (h *Hub) Mint(ctx context.Context, request policy.MintRequest) (policy.Minted, error) {
	id, err := p2p.ParseID(request.Peer)
	if err != nil {
		return policy.Minted{}, err
	}
	request.Peer = id.String()
	request.OmitExpiryCheck = request.OmitExpiryCheck || h.config.OmitExpiryCheck
	rules := new(policy.Policy)
	if h.policy != nil {
		rules, _ = h.policy.Get() // The last good file holds, and /healthz says so.
	}
	minted, err := rules.Mint(h.current.Load().key, request, h.config.Now())
	if err != nil {
		return policy.Minted{}, err
	}
	// The nodes' own verifier says what is revoked, so the two cannot disagree.
	if _, err := h.verifier.Authenticate(ctx, minted.Token, request.Peer); err != nil {
		return policy.Minted{}, err
	}
	h.metrics.minted.Inc()
	return minted, nil
}
