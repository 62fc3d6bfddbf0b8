package limits_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"
	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"google.golang.org/protobuf/proto"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/limittest"
)

// explain has the command mint a token for a user in some groups, and decide as a node with some rules.
func explain(t *testing.T, groups string, rules ...string) (string, error) {
	dir := t.TempDir()
	write(t, dir, "policies.yaml", policyFile)
	write(t, dir, "node.yaml", "version: v1alpha1\nattenuation: {rules: "+string(must(json.Marshal(append([]string{}, rules...))))+"}")
	write(t, dir, "claims.json", `{"sub":"ada","roles":["admin"],"groups":[`+groups+`]}`)
	return outcome(t, capped(t, dir, usualMiB, "policy", "explain", "--policy-file", "policies.yaml", "--node-config", "node.yaml", "--claims", "claims.json", "--service", "mcp://any"))
}

func TestDatalog(t *testing.T) {
	t.Parallel()
	allowed := holds("\nallowed: ")
	rule := func(text func(n int) string) func(*testing.T, int) error {
		return func(t *testing.T, n int) error { return allowed(explain(t, "", text(n))) }
	}
	const line = "node.yaml:2"
	others := strings.Count(strings.Split(must(explain(t, "")), "Node:")[0], ";") - 1 // One statement is the check on time.
	limittest.Run(t, nil,
		limit{What: "A claim in a Biscuit", Refusal: "the limit is 1024", Try: func(t *testing.T, n int) error { return allowed(explain(t, strconv.Quote(letters(n)))) }},
		limit{What: "Facts in a Biscuit", Refusal: "4000", Try: func(t *testing.T, n int) error {
			groups := make([]string, n-others)
			for i := range groups {
				groups[i] = strconv.Quote(strconv.FormatInt(int64(i), 36)) // Short, so that they fit.
			}
			return allowed(explain(t, strings.Join(groups, ",")))
		}},
		limit{What: "Items in a list of Datalog", Refusal: line, Try: func(t *testing.T, n int) error {
			return allowed(explain(t, "", strings.Fields(list(n, "item(#)", " "))...))
		}},
		limit{What: "A Datalog statement", Refusal: line, Try: rule(func(n int) string { return padded(`item("…")`, n) })},
		limit{What: "Brackets in a Datalog statement", Refusal: line, Try: rule(func(n int) string {
			return "check if " + strings.Repeat("(", n) + "true" + strings.Repeat(")", n)
		})},
		limit{What: "Facts in a join", Refusal: line, Try: rule(func(n int) string { return "check if " + list(n, "user($u)", ", ") })},
		limit{What: "Members of a set", Refusal: line, Try: rule(func(n int) string { return "check if [" + list(n, "#", ",") + "].contains(1)" })},
		// A fact that nobody states costs no step.
		limit{What: "Steps of one decision", Slack: 10_000, Refusal: "after 2000000 steps", Try: func(t *testing.T, n int) error {
			const groups = 1000
			const pairs = groups*groups + groups
			rules := list(n/pairs, "deny if group($a), group($b), never(#);", "") + list(n%pairs/groups, "deny if group($a), never(#);", "")
			return allowed(explain(t, list(groups, `"#"`, ","), rules))
		}},
		limit{What: "Facts that one decision derives", Refusal: "at 10000 derived facts", Try: func(t *testing.T, n int) error {
			const groups = 100
			rules := list(n/groups, "pair($g, #) <- group($g)", ";") + ";" + list(n%groups, "single(#) <- user($u)", ";")
			return allowed(explain(t, list(groups, `"#"`, ","), rules))
		}},
	)
}

func TestBiscuits(t *testing.T) {
	public, private, _ := ed25519.GenerateKey(nil)
	verifier, roles := must(policy.NewVerifier(policy.View{Keys: []ed25519.PublicKey{public}}, nil)), must(policy.Parse("policies.yaml", policyFile))
	mint := func(groups ...string) ([]byte, error) {
		minted, err := roles.Mint(private, policy.MintRequest{
			Identity: policy.Identity{Subject: "ada", Roles: []string{"admin"}, Groups: groups}, Peer: "peer", Expires: time.Now().Add(time.Hour),
		}, time.Now())
		return minted.Token, err
	}
	admits := func(t *testing.T, token []byte) error {
		if _, err := verifier.Authorize(t.Context(), token, "peer", policy.Service{Type: policy.TypeMCP, Name: "any"}); err != nil {
			return fmt.Errorf("%d %w", policy.HTTPStatus(err), err)
		}
		return nil
	}
	// appended adds a check that holds, and that has these texts as its symbols.
	appended := func(token []byte, texts ...string) []byte {
		expressions := []biscuit.Expression{{biscuit.Value{Term: biscuit.Bool(true)}}}
		for _, text := range texts {
			term := biscuit.Value{Term: biscuit.String(text)}
			expressions = append(expressions, biscuit.Expression{term, term, biscuit.BinaryEqual})
		}
		parsed := must(biscuit.Unmarshal(token))
		block := parsed.CreateBlock()
		check(t, block.AddCheck(biscuit.Check{Queries: []biscuit.Rule{{Head: biscuit.Predicate{Name: "query"}, Expressions: expressions}}}))
		return must(must(parsed.Append(rand.Reader, block.Build())).Serialize())
	}
	plain := must(mint())
	limittest.Run(t, limittest.Allocated,
		limit{What: "A Biscuit", Slack: 64, Refusal: "the limit is 64512", Wastes: 64, Try: func(t *testing.T, n int) error {
			const groupBytes, overhead = 1000, 15
			var groups []string
			for left := n - len(plain); left > overhead; left -= groupBytes + overhead {
				groups = append(groups, padded(strconv.Itoa(len(groups))+"…", max(4, min(groupBytes, left-overhead))))
			}
			token, err := mint(groups...)
			if err != nil {
				token = make([]byte, n)
			} else if len(token) < n-64 {
				t.Errorf("the token has %d bytes, not about %d", len(token), n)
			}
			return agreed(t, err, admits(t, token))
		}},
		limit{What: "Appended blocks", Wastes: 64, Try: func(t *testing.T, n int) error {
			token := plain
			for range n {
				token = appended(token)
			}
			return admits(t, token)
		}},
		limit{What: "An appended block", Try: func(t *testing.T, n int) error {
			const sample = 1000
			holding := func(size int) []byte { return appended(plain, letters(size)) }
			var container pb.Biscuit
			check(t, proto.Unmarshal(holding(sample), &container))
			return admits(t, holding(sample+n-len(container.GetBlocks()[0].GetBlock())))
		}},
		limit{What: "Symbols in an appended block", Refusal: "the limit is", Try: func(t *testing.T, n int) error {
			return admits(t, appended(plain, strings.Fields(list(n, "#", " "))...))
		}},
	)
}
