package policy

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"flag"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"
	"github.com/biscuit-auth/biscuit-go/v2/parser"
	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"go.uber.org/goleak"
	"google.golang.org/protobuf/proto"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line is parsed later, and wins.
	goleak.VerifyTestMain(m)
}

const (
	caller = "12D3KooWEyoppNCUx8Yx66oV9fJnriXwCcXwDDUA2kj6vnc6iDEp"
	header = "version: v1alpha1\n"
)

var (
	start     = time.Date(2027, 3, 1, 12, 0, 0, 0, time.UTC)
	warehouse = Service{TypeMCP, "warehouse"}
	ada       = Identity{Subject: "ada", Issuer: "https://idp.example", Email: "ada@example.com", Groups: []string{"finance"}, AuthTime: start}
)

// world is a hub's key and policy, and a node in the group data-nodes.
type world struct {
	*Verifier
	tb     testing.TB
	key    ed25519.PrivateKey
	policy *Policy
	view   View
	now    time.Time
}

// newWorld takes the policy, or "" for the sample, and the node's attenuation.
func newWorld(tb testing.TB, policy, attenuation string) *world {
	w := &world{tb: tb, key: keyOf(1), now: start, policy: must(Load("testdata/policies.yaml"))}
	if policy != "" {
		w.policy = must(Parse("policies.yaml", header+policy))
	}
	own := w.mintFor(MintRequest{Identity: NodeIdentity("db", []string{"data-nodes"}, "thumb", start), Peer: "provider", Expires: start.Add(2 * time.Hour)})
	w.view = View{Keys: []ed25519.PublicKey{publicOf(w.key)}, Token: own, Attenuation: attenuationOf(attenuation)}
	w.Verifier = must(NewVerifier(w.view, func() time.Time { return w.now }))
	return w
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func keyOf(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
}

func publicOf(key ed25519.PrivateKey) ed25519.PublicKey { return key.Public().(ed25519.PublicKey) }

func nodeFile(datalog string) string {
	return header + "attenuation:\n  rules: ['" + strings.ReplaceAll(datalog, "'", "''") + "']\n"
}

func attenuationOf(datalog string) Attenuation {
	if datalog == "" {
		return Attenuation{}
	}
	return must(ParseNodeConfig("node.yaml", nodeFile(datalog))).Attenuation
}

func (w *world) mint(id Identity) []byte { return w.mintFor(MintRequest{Identity: id}) }

func (w *world) mintFor(r MintRequest) []byte {
	if r.Peer == "" {
		r.Peer = caller
	}
	if r.Expires.IsZero() {
		r.Expires = w.now.Add(time.Hour)
	}
	return must(w.policy.Mint(w.key, r, w.now)).Token
}

func (w *world) change(edit func(*View)) {
	w.tb.Helper()
	edit(&w.view)
	if err := w.SetView(w.view); err != nil {
		w.tb.Fatal(err)
	}
}

func (w *world) allows(token []byte, s Service) *Decision {
	w.tb.Helper()
	d, err := w.Authorize(w.tb.Context(), token, caller, s)
	if err != nil {
		w.tb.Fatalf("%s: %v", s, err)
	}
	return d
}

func (w *world) refuses(token []byte, s Service, kind error, reason string) {
	w.tb.Helper()
	d, err := w.Authorize(w.tb.Context(), token, caller, s)
	w.refused(d, err, kind, reason)
}

func (w *world) refused(d *Decision, err, kind error, reason string) {
	w.tb.Helper()
	if d != nil || !errors.Is(err, kind) || !strings.Contains(err.Error(), reason) {
		w.tb.Errorf("got %v, want %v with %q", err, kind, reason)
	}
}

// statements returns a token's authority block.
func (w *world) statements(raw []byte) (texts []string) {
	w.tb.Helper()
	t, refusal := w.open(string(raw))
	if refusal != nil {
		w.tb.Fatal(refusal)
	}
	for _, s := range t.blocks[0] {
		texts = append(texts, s.String())
	}
	return texts
}

var holdersParser = parser.New()

// attenuate appends a block as a holder would.
func attenuate(token []byte, datalog string) []byte {
	parsed := must(biscuit.Unmarshal(token))
	block := parsed.CreateBlock()
	if err := block.AddBlock(must(holdersParser.Block(datalog, nil))); err != nil {
		panic(err)
	}
	return must(must(parsed.Append(rand.Reader, block.Build())).Serialize())
}

func containerOf(token []byte) *pb.Biscuit {
	c := new(pb.Biscuit)
	return must(c, proto.Unmarshal(token, c))
}

func lastBlock(token []byte) []byte {
	blocks := containerOf(token).GetBlocks()
	return blocks[len(blocks)-1].GetBlock()
}

// appendRaw signs any bytes as a block, which every holder can do.
func appendRaw(token, block []byte) []byte {
	c, next := containerOf(token), keyOf(9)
	signature := ed25519.Sign(ed25519.NewKeyFromSeed(c.GetProof().GetNextSecret()), slices.Concat(block, make([]byte, 4), publicOf(next)))
	c.Blocks = append(c.Blocks, &pb.SignedBlock{
		Block: append([]byte{}, block...), Signature: signature, NextKey: &pb.PublicKey{Algorithm: pb.PublicKey_Ed25519.Enum(), Key: publicOf(next)},
	})
	c.Proof.Content = &pb.Proof_NextSecret{NextSecret: next.Seed()}
	return must(proto.Marshal(c))
}
