package policy

import (
	"context"
	"crypto/ed25519"
	"errors"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"

	"github.com/trustmesh/trustmesh/bridge/policy/internal/logic"
)

// Scenario is a call to be explained.
type Scenario struct {
	Identity Identity
	Service  Service
	// Targets say what the node is, each as kind:value.
	Targets     []string
	Attenuation Attenuation
}

// Explanation is a decision and what it was made from. It may gain fields.
type Explanation struct {
	Allowed bool `json:"allowed"`
	// Rule is the deciding rule, or the reason in words.
	Rule string `json:"rule"`
	// Local says that the node's own file refused.
	Local bool `json:"local"`
	// Token is the authority block, and Node the facts that the node supplies.
	Token []string `json:"token"`
	Node  []string `json:"node"`
}

// Explain mints tokens for a caller and a node under a throwaway key, and has a
// [Verifier] decide. An error is a fault in the scenario, never a refusal.
func (p *Policy) Explain(ctx context.Context, s Scenario, now time.Time) (Explanation, error) {
	const peer = "caller"
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Explanation{}, err
	}
	caller, err := p.Mint(key, MintRequest{Identity: s.Identity, Peer: peer, Expires: now.Add(time.Hour)}, now)
	if err != nil {
		return Explanation{}, err
	}
	own, err := nodeToken(key, s.Targets, caller.Expires)
	if err != nil {
		return Explanation{}, err
	}
	v, err := NewVerifier(View{Keys: []ed25519.PublicKey{public}, Token: own, Attenuation: s.Attenuation}, func() time.Time { return now })
	if err != nil {
		return Explanation{}, err
	}
	t, refusal := v.open(string(caller.Token))
	if refusal != nil {
		return Explanation{}, refusal
	}
	var e Explanation
	for _, statement := range t.blocks[0] {
		e.Token = append(e.Token, statement.String())
	}
	targets, _ := v.view.Load().targets(now)
	for _, f := range nodeFacts(question{peer: peer, service: s.Service, purpose: toCall}, t, targets, now) {
		e.Node = append(e.Node, logic.Format(f))
	}
	decision, err := v.Authorize(ctx, caller.Token, peer, s.Service)
	if refusal, refused := errors.AsType[*Refusal](err); refused {
		e.Rule, e.Local = refusal.Rule, refusal.Local
	} else {
		e.Allowed, e.Rule = true, decision.Rule()
	}
	return e, nil
}

// nodeToken makes a token that yields exactly these target facts.
func nodeToken(key ed25519.PrivateKey, targets []string, expires time.Time) ([]byte, error) {
	a := authority{seen: map[string]bool{}}
	a.add(fact(factClientPeer, "provider"), termFact(factExpiration, biscuit.Date(expires)))
	for _, text := range targets {
		t, err := parseTarget(text)
		if err != nil {
			return nil, err
		}
		a.add(fact(t.kind, t.value))
	}
	return sign(key, a.ParsedBlock)
}
