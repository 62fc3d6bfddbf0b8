package node_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/bridge/policy"
)

// shortLife is in real time, since nothing shows when a renewal has landed and a clock may be put forward.
const shortLife = 8 * time.Second

// shortSource gives a node tokens that last shortLife.
type shortSource struct {
	w  *world
	id policy.Identity
}

func (s shortSource) Enrol(ctx context.Context, peerID string) (node.Credential, error) {
	request := policy.MintRequest{Identity: s.id, Peer: peerID, Expires: s.w.now().Add(shortLife)}
	minted, err := s.w.Hub().Mint(ctx, request)
	return node.Credential{Token: minted.Token, Expires: minted.Expires, HubAddresses: s.w.addresses}, err
}

// outlast returns once the provider has ended a call whose token is younger than every short one so far.
func (w *world) outlast(p *provider) {
	h := taskHolder{w.client(user("u-1")), p.info().Addresses}
	token := h.taskToken("a", func(r *policy.MintRequest) { r.Expires = w.now().Add(shortLife + 2*time.Second) })
	wantCut(w.T, h.session(token))
}

func TestACallOutlivesItsProvidersToken(t *testing.T) {
	w := newWorld(t)
	p := w.provider("", func(c *node.Config) { c.Source = shortSource{w, user("operator", "data-nodes")} })
	c := w.client(user("u-1", "finance"))
	unrenewed := must(c.Session(t.Context(), c.call(warehouse)))(t)
	call := c.call(warehouse)
	call.Latest = new(p2p.Latest)
	call.Latest.Set(c.token)
	session := must(c.Session(t.Context(), call))(t)
	defer func() { _ = session.Close() }()
	w.outlast(p)
	wantError(t, unrenewed.Wait(), "the token expired")
	check(t, callTool(t.Context(), session, "whoami", nil, new(seen)))
}

func TestANodesCallOutlivesItsOwnToken(t *testing.T) {
	w := newWorld(t)
	p := w.provider("")
	n := w.provider("", func(c *node.Config) {
		c.File, c.Source = policy.NodeConfig{}, shortSource{w, user("u-2", "finance")}
	})
	reply := openStream(t, bearer(apiToken), n.URL()+"/sam/any/inference/llm/stream")
	w.outlast(p)
	w.readChunks(t, reply)
}

// The provider here has MCP alone, and counts the streams that it is asked for and has no protocol for.
func TestAProviderWithoutRenewalIsAskedOnceForEachToken(t *testing.T) {
	w := newWorld(t)
	provider := must(p2p.Start(p2p.Config{Listen: []string{loopback}}))(t)
	defer func() { check(t, provider.Close()) }()
	request := policy.MintRequest{Identity: user("old"), Peer: provider.ID(), Expires: w.now().Add(time.Hour)}
	own := must(w.Hub().Mint(t.Context(), request))(t).Token
	provider.Host.SetStreamHandler(wire.ProtocolMCP, func(stream network.Stream) { serveOddly(stream, own) })
	var asked atomic.Int32
	provider.Host.SetStreamHandlerMatch("/test/count", func(id protocol.ID) bool {
		if id == wire.ProtocolRenew {
			asked.Add(1)
		}
		return false
	}, nil)

	c := w.client(user("u-1", "finance"))
	must(c.stream(provider.Host.Addresses(), "/ipfs/ping/1.0.0"))(t)
	call := p2p.Call{Token: c.token, Latest: new(p2p.Latest), Service: warehouse, Peer: provider.ID()}
	call.Latest.Set(c.token)
	session := must(c.Session(t.Context(), call))(t)
	defer func() { _ = session.Close() }()
	call.Latest.Set(c.mint(user("u-1", "finance"), nil))
	eventually(t, "a renewal", func() error {
		if asked.Load() == 0 {
			return errors.New("none was tried")
		}
		return nil
	})
	time.Sleep(time.Second) // A retry would have come by now.
	if n := asked.Load(); n != 1 {
		t.Errorf("the provider was asked %d times", n)
	}
	_, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: "input"})
	wantError(t, err, oddResults["input"].reason) // The session is still open.
}
