package policy_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"time"

	"github.com/trustmesh/trustmesh/bridge/policy"
)

func Example() {
	// At the hub.
	public, private, _ := ed25519.GenerateKey(nil)
	p, err := policy.Parse("policies.yaml", `
version: v1alpha1
roles: {analyst: {allowed_services: ["mcp://warehouse"]}}
bindings: [{group: finance, role: analyst}]`)
	if err != nil {
		log.Fatal(err)
	}
	minted, err := p.Mint(private, policy.MintRequest{
		Identity: policy.Identity{Subject: "ada", Groups: []string{"finance"}},
		Peer:     "peer-1", Expires: time.Now().Add(time.Hour),
	}, time.Now())
	if err != nil {
		log.Fatal(err)
	}

	// At a node.
	verifier, err := policy.NewVerifier(policy.View{Keys: []ed25519.PublicKey{public}}, nil)
	if err != nil {
		log.Fatal(err)
	}
	for _, name := range []string{"warehouse", "payroll"} {
		decision, err := verifier.Authorize(context.Background(), minted.Token, "peer-1", policy.Service{Type: policy.TypeMCP, Name: name})
		if err != nil {
			fmt.Println(policy.HTTPStatus(err), err)
			continue
		}
		fmt.Println(decision.Identity().Subject, decision.Rule())
	}
	// Output:
	// ada granted_service_exact("mcp", "warehouse")
	// 403 denied: no grant covers mcp://payroll
}
