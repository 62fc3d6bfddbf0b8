package p2p

import (
	"context"
	"crypto/sha256"
	"errors"
	"iter"
	"maps"
	"slices"
	"sync"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multihash"

	"github.com/trustmesh/trustmesh/bridge/policy"
)

// serviceKey names the providers of a service or, without a name, of a type.
func serviceKey(s policy.Service) cid.Cid {
	text := "sam:service:" + s.Type
	if s.Name != "" {
		text += ":" + s.Name
	}
	sum := sha256.Sum256([]byte(text))
	return cid.NewCidV1(cid.Raw, append([]byte{multihash.SHA2_256, sha256.Size}, sum[:]...))
}

func (p *Peer) provide(ctx context.Context) error {
	keys := map[cid.Cid]bool{}
	for _, s := range p.config.Services {
		keys[serviceKey(s)], keys[serviceKey(policy.Service{Type: s.Type})] = true, true
	}
	faults := make([]error, len(keys))
	var all sync.WaitGroup
	for i, key := range slices.Collect(maps.Keys(keys)) {
		all.Go(func() {
			// A neighbour that cannot be dialled runs out the clock, after the rest have the record.
			if err := p.Host.DHT.Provide(ctx, key, true); !errors.Is(err, context.DeadlineExceeded) {
				faults[i] = err
			}
		})
	}
	all.Wait()
	return errors.Join(faults...)
}

// Candidates yields the other peers that the DHT lists for a service or, without
// a name, for a type. Anyone can be listed, so they are hints until verified.
func (p *Peer) Candidates(ctx context.Context, s policy.Service) iter.Seq[peer.ID] {
	return func(yield func(peer.ID) bool) {
		ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
		defer cancel()
		// The lookup must not run out while the caller tries a dead peer.
		found := make(chan peer.ID, maxProviders)
		go func() {
			defer close(found)
			seen := map[peer.ID]bool{}
			for provider := range p.Host.DHT.FindProvidersAsync(ctx, serviceKey(s), maxProviders) {
				if provider.ID == p.Host.ID() {
					continue
				}
				p.Host.Peerstore().AddAddrs(provider.ID, provider.Addrs, peerstore.TempAddrTTL)
				if !seen[provider.ID] && len(seen) < maxProviders {
					seen[provider.ID] = true
					found <- provider.ID
				}
			}
		}()
		for id := range found {
			if !p.verifier.Banned(id.String()) && !yield(id) {
				return
			}
		}
	}
}
