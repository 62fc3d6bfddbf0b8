package node_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/bridge/policy"
)

// ownHub enrols with a hub in the same program.
type ownHub struct{ *hub.Hub }

func (h ownHub) Enrol(ctx context.Context, peerID string) (node.Credential, error) {
	minted, err := h.Mint(ctx, policy.MintRequest{Identity: policy.Identity{Subject: "gpu-1"}, Peer: peerID, Expires: time.Now().Add(time.Hour)})
	return node.Credential{Token: minted.Token, Expires: minted.Expires, HubAddresses: h.Addresses()}, err
}

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "mesh")
	if err != nil {
		log.Fatal(err)
	}
	h, err := hub.Start(ctx, hub.Config{KeysDB: filepath.Join(dir, "keys.db"), Listen: []string{"/ip4/127.0.0.1/tcp/0"}})
	if err != nil {
		log.Fatal(err)
	}
	n, err := node.Start(ctx, node.Config{
		Dir: filepath.Join(dir, "node"), Source: ownHub{h},
		File: policy.NodeConfig{Services: []policy.ServiceConfig{{Type: "inference", Name: "llm", TargetURL: "http://127.0.0.1:11434"}}},
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("serving as", n.ID()[:8]+"…")
	fmt.Println(n.Close(), h.Close(), os.RemoveAll(dir))
	// Output:
	// serving as 12D3KooW…
	// <nil> <nil> <nil>
}
