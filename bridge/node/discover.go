package node

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

type provider struct {
	Peer        string `json:"peer_id"`
	ProxyURL    string `json:"local_proxy_url"`
	Name        string `json:"srv_name"`
	Description string `json:"srv_description"`
}

// discover asks each peer that the DHT lists for its catalog, and keeps what that
// peer's token lets it provide.
func (n *Node) discover(ctx context.Context, wanted policy.Service) ([]provider, error) {
	if err := (policy.Service{Type: wanted.Type, Name: cmp.Or(wanted.Name, "any")}).Validate(); err != nil {
		return nil, fmt.Errorf("give a type, %s or %s, and perhaps a name made of DNS labels", policy.TypeMCP, policy.TypeInference)
	}
	var (
		asking sync.WaitGroup
		mu     sync.Mutex
	)
	found := []provider{}
	for id := range n.peer.Candidates(ctx, wanted) {
		asking.Go(func() {
			offers, err := n.offersOf(ctx, id.String(), wanted)
			if err != nil {
				n.log.Debug("a listed provider is left out", zap.Stringer("peer", id), zap.Error(err))
			}
			mu.Lock()
			defer mu.Unlock()
			found = append(found, offers...)
		})
	}
	asking.Wait()
	slices.SortFunc(found, func(a, b provider) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Peer, b.Peer)) })
	return found, nil
}

func (n *Node) offersOf(ctx context.Context, peerID string, wanted policy.Service) (offers []provider, _ error) {
	ctx, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	session, mayProvide, err := n.peer.Catalog(ctx, p2p.Call{Token: n.peer.Token(), Peer: peerID})
	if err != nil {
		return nil, err
	}
	defer func() { _ = session.Close() }()
	result, err := session.CallTool(ctx, &mcp.CallToolParams{Name: toolListServices})
	if err != nil {
		return nil, err
	}
	var all listings
	data, err := strictjson.Marshal(result.StructuredContent)
	if err == nil {
		err = strictjson.Unmarshal(data, &all)
	}
	for _, l := range all.Services[:min(len(all.Services), maxListings)] {
		if l.Type == wanted.Type && cmp.Or(wanted.Name, l.Name) == l.Name && mayProvide(policy.Service{Type: l.Type, Name: l.Name}) {
			offers = append(offers, provider{peerID, n.url + "/sam/" + peerID + "/" + l.Type + "/" + l.Name + "/", l.Name, l.Description})
		}
	}
	return offers, err
}
