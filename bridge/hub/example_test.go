package hub_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/bridge/policy"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "hub")
	if err != nil {
		log.Fatal(err)
	}
	h, err := hub.Start(ctx, hub.Config{KeysDB: filepath.Join(dir, "keys.db"), Listen: []string{"/ip4/127.0.0.1/tcp/0"}})
	if err != nil {
		log.Fatal(err)
	}
	request := policy.MintRequest{Identity: policy.Identity{Subject: "u-1"}, Peer: somePeer, Expires: time.Now().Add(time.Hour)}
	_, err = h.Mint(ctx, request)
	fmt.Println("minted:", err == nil)

	if err := h.Ban(somePeer); err != nil {
		log.Fatal(err)
	}
	_, err = h.Mint(ctx, request)
	fmt.Println("after a ban:", policy.HTTPStatus(err))
	fmt.Println(h.Close(), os.RemoveAll(dir))
	// Output:
	// minted: true
	// after a ban: 403
	// <nil> <nil>
}
