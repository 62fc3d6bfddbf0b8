package formats_test

import (
	"crypto/ed25519"
	"fmt"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/fixtures"
)

var (
	warehouse, ledger = policy.Service{Type: "mcp", Name: "warehouse"}, policy.Service{Type: "mcp", Name: "ledger"}
	analyst           = policy.Identity{Subject: "a", Issuer: "https://login.invalid", Groups: []string{"finance"}}
	dataNode          = policy.Identity{Subject: "tools", Groups: []string{"data-nodes"}}
	hubKey            = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
)

func token(p *policy.Policy, id policy.Identity) []byte {
	return must(p.Mint(hubKey, policy.MintRequest{Identity: id, Peer: "peer", Expires: written.Add(time.Hour)}, written)).Token
}

func verifier(p *policy.Policy, node policy.Identity, local policy.Attenuation) *policy.Verifier {
	return must(policy.NewVerifier(policy.View{Keys: []ed25519.PublicKey{hubKey.Public().(ed25519.PublicKey)}, Token: token(p, node), Attenuation: local}, later))
}

func accepted(_ *policy.Decision, err error) bool { return err == nil }

func newerPolicy(t *testing.T, format, name string, load func(path string) error) {
	f := fixtures.Newest(t, format)
	f.Edit(name, `^version: \S+`, fmt.Sprintf("new_key: 1\nversion: v1alpha%d", fixtures.Newer))
	fixtures.WantRefusal(t, format, f.Untouched(func() error { return load(f.Path(name)) }))
}

func TestHubPolicy(t *testing.T) {
	t.Parallel()
	fixtures.Each(t, "hub-policy", func(t *testing.T, f fixtures.Fixture) {
		p := must(policy.Load(f.Path("policies.yaml")))
		may := func(caller, node policy.Identity, s policy.Service) bool {
			return accepted(verifier(p, node, policy.Attenuation{}).Authorize(t.Context(), token(p, caller), "peer", s))
		}
		want(t, "by group", may(analyst, dataNode, warehouse), true)
		want(t, "by user", may(policy.Identity{Subject: "u-17"}, dataNode, warehouse), true)
		want(t, "by email", may(policy.Identity{Subject: "b", Email: "payables@example.org"}, dataNode, warehouse), true)
		want(t, "by pattern", may(analyst, dataNode, policy.Service{Type: "inference", Name: "llm"}), true)
		want(t, "another issuer", may(policy.Identity{Subject: "a", Issuer: "https://other.invalid", Groups: analyst.Groups}, dataNode, warehouse), false)
		want(t, "another service", may(analyst, dataNode, ledger), false)
		want(t, "another target", may(analyst, policy.Identity{Subject: "other"}, warehouse), false)
		caller := verifier(p, analyst, policy.Attenuation{})
		want(t, "a provided service", accepted(caller.CheckProvider(t.Context(), token(p, dataNode), "peer", warehouse)), true)
		want(t, "one that is not", accepted(caller.CheckProvider(t.Context(), token(p, dataNode), "peer", ledger)), false)
	})
	newerPolicy(t, "hub-policy", "policies.yaml", func(path string) error { _, err := policy.Load(path); return err })
}

func TestNodeConfig(t *testing.T) {
	t.Parallel()
	fixtures.Each(t, "node-config", func(t *testing.T, f fixtures.Fixture) {
		config := must(policy.LoadNodeConfig(f.Path("node.yaml")))
		want(t, "the services", config.Services, []policy.ServiceConfig{
			{Type: "mcp", Name: "warehouse", Description: "Stock", Command: []string{"./warehouse-mcp", "--read-only"}, Env: map[string]string{"REGION": "north"}},
			{Type: "inference", Name: "llm", TargetURL: "https://llm.invalid/v1"},
		})
		hub := fixtures.Newest(t, "hub-policy")
		may := func(caller policy.Identity) bool {
			p := must(policy.Load(hub.Path("policies.yaml")))
			return accepted(verifier(p, dataNode, config.Attenuation).Authorize(t.Context(), token(p, caller), "peer", warehouse))
		}
		want(t, "with the hub's custom fact", may(analyst), true)
		want(t, "barred by a rule and a policy", may(policy.Identity{Subject: "u-17"}), false)
		hub.Edit("policies.yaml", `4410`, "1")
		want(t, "failing the check", may(analyst), false)
	})
	newerPolicy(t, "node-config", "node.yaml", func(path string) error { _, err := policy.LoadNodeConfig(path); return err })
}
