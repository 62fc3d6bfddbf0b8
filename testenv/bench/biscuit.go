package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"
	"github.com/biscuit-auth/biscuit-go/v2/parser"

	"github.com/trustmesh/trustmesh/bridge/policy"
)

const (
	hubFile = `
version: v1alpha1
roles:
  analyst:
    allowed_targets: ["group:data-nodes"]
    allowed_services: ["mcp://warehouse", "inference://*"]
    custom_datalog: ['cost_centre(4410);']
bindings: [{group: finance, role: analyst}]`

	nodeFile = `
version: v1alpha1
attenuation:
  rules: ['deny if user("u-17");']
  checks: ['check if time($t), $t < 2100-01-01T00:00:00Z;']`

	holder = "12D3KooWEyoppNCUx8Yx66oV9fJnriXwCcXwDDUA2kj6vnc6iDEp"
)

// biscuitCase says which decision is timed.
type biscuitCase int

const (
	firstDecision biscuitCase = iota
	repeatedDecision
	// appendedBlock is a first decision on a token that its holder has narrowed.
	appendedBlock
)

func narrowed(token []byte) []byte {
	parsed := must(biscuit.Unmarshal(token))
	block := parsed.CreateBlock()
	if err := block.AddCheck(narrowing()); err != nil {
		panic(err)
	}
	return must(must(parsed.Append(rand.Reader, block.Build())).Serialize())
}

var narrowing = sync.OnceValue(func() biscuit.Check { return must(parser.FromStringCheck(`check if service("mcp", "warehouse")`)) })

// decide times a node's decision on newly minted tokens.
func decide(which biscuitCase) func(*stage) (contest, error) {
	return func(s *stage) (contest, error) {
		public, private, err := ed25519.GenerateKey(nil)
		if err != nil {
			return contest{}, err
		}
		hub := must(policy.Parse("policies.yaml", hubFile))
		mint := func(id policy.Identity, peer string) []byte {
			return must(hub.Mint(private, policy.MintRequest{Identity: id, Peer: peer, Expires: time.Now().Add(time.Hour)}, time.Now())).Token
		}
		node := must(policy.NewVerifier(policy.View{
			Keys:        []ed25519.PublicKey{public},
			Token:       mint(policy.NodeIdentity("db", []string{"data-nodes"}, "thumbprint", time.Now()), "provider"),
			Attenuation: must(policy.ParseNodeConfig("node.yaml", nodeFile)).Attenuation,
		}, nil))
		who := policy.Identity{Subject: user.Subject, Issuer: user.IdP, Email: user.Email, Groups: user.Groups, AuthTime: user.AuthTime}

		var tokens [batchSize][]byte
		message := make([]byte, 64)
		signature := ed25519.Sign(private, message)
		c := contest{batch: batchSize}
		c.ours = func(i int) error {
			_, err := node.Authorize(s.ctx, tokens[i], holder, policy.Service{Type: policy.TypeMCP, Name: "warehouse"})
			return err
		}
		c.baseline = func(int) error {
			if !ed25519.Verify(public, message, signature) {
				return errors.New("the signature does not hold")
			}
			return nil
		}
		c.prepare = func() (err error) {
			for i := 0; err == nil && i < batchSize; i++ {
				switch tokens[i] = mint(who, holder); which {
				case repeatedDecision:
					err = c.ours(i)
				case appendedBlock:
					tokens[i] = narrowed(tokens[i])
				case firstDecision:
				}
			}
			return err
		}
		return c, nil
	}
}
