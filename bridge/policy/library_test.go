package policy

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"go.uber.org/goleak"
	"google.golang.org/protobuf/proto"
)

// Each test here covers a way in which biscuit-go 2.2.0 is unsafe on its own.

func TestAppendedBlocksAreScreened(t *testing.T) {
	w := newWorld(t, "", "")
	token := w.mint(ada)
	w.allows(attenuate(token, `check if service("mcp", $n), $n.starts_with("ware") && !($n.length() > 20) or service("inference", "x");`), warehouse)
	for block, reason := range map[string]string{
		`check if [hex:aa] == [hex:aa];`:                       "a set may hold only",
		`check if service($t, $n), $n.matches("(a*)*b");`:      "may not use",
		`check if "a" + "a" == "aa";`:                          "may not use",
		`check if group($a), group($b), group($c);`:            "only checks on time and service",
		`big($a, $b) <- group($a), group($b);`:                 "only checks on time and service",
		`check if $x == 1;`:                                    "no fact gives $x",
		`check if "` + strings.Repeat("a", 3000) + `" == "b";`: "the limit is 2048",
	} {
		w.refuses(attenuate(token, block), warehouse, ErrUnauthenticated, reason)
	}
	for range maxAppendedBlocks {
		token = attenuate(token, `check if true;`)
	}
	w.allows(token, warehouse)
	w.refuses(attenuate(token, `check if true;`), warehouse, ErrUnauthenticated, "9 appended blocks")
}

func TestMalformedBlocksAreRefused(t *testing.T) {
	w := newWorld(t, "", "")
	token := w.mint(ada)
	edited := func(edit func(*pb.Block, *pb.RuleV2)) []byte {
		block := new(pb.Block)
		must(block, proto.Unmarshal(lastBlock(attenuate(token, `check if service($t, $n), $t == "mcp";`)), block))
		edit(block, block.ChecksV2[0].Queries[0])
		return appendRaw(token, must(proto.Marshal(block)))
	}
	w.allows(edited(func(*pb.Block, *pb.RuleV2) {}), warehouse)
	for reason, edit := range map[string]func(*pb.Block, *pb.RuleV2){
		"lacks an operand":      func(_ *pb.Block, q *pb.RuleV2) { q.Expressions[0].Ops = q.Expressions[0].Ops[1:] },
		"is not defined":        func(_ *pb.Block, q *pb.RuleV2) { q.Body[0].Name = new(uint64(1 << 63)) },
		"fields that version 3": func(b *pb.Block, _ *pb.RuleV2) { b.ChecksV2[0].ProtoReflect().SetUnknown([]byte{2 << 3, 2}) },
		"has version 4":         func(b *pb.Block, _ *pb.RuleV2) { b.Version = new(uint32(4)) },
		"100 symbols":           func(b *pb.Block, _ *pb.RuleV2) { b.Symbols = make([]string, 100) },
	} {
		w.refuses(edited(edit), warehouse, ErrUnauthenticated, reason)
	}
}

func TestAnExpressionThatFailsRefuses(t *testing.T) {
	for _, local := range []string{
		`deny if cost_centre($c), $c.starts_with("44")`,
		`pattern("("); deny if user($u), pattern($p), $u.matches($p)`,
		`deny if cost_centre($c), 1 / ($c - 4410) == 1`,
		`deny if cost_centre($c), $c`,
		`barred() <- cost_centre($c), $c == "4410"; deny if barred()`,
		`check if true or cost_centre($c), $c < "5"`,
	} {
		w := newWorld(t, "", local)
		w.refuses(w.mint(ada), warehouse, ErrDenied, "an expression failed")
	}
	w := newWorld(t, "", "")
	w.refuses(attenuate(w.mint(ada), `check if time($t), $t < 5;`), warehouse, ErrDenied, "an expression failed")
}

func TestSixtyFourCallersAtOnce(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	w := newWorld(t, "", `deny if user("u-17")`)
	var callers sync.WaitGroup
	for i := range 64 {
		callers.Go(func() {
			for range 5 {
				id := ada
				id.Subject = fmt.Sprint("u-", i)
				d, err := w.Authorize(t.Context(), w.mint(id), caller, warehouse)
				if (err != nil) != (i == 17) || err == nil && d.Identity().Subject != id.Subject {
					t.Errorf("%s: %v", id.Subject, err)
				}
				if i%16 == 0 && w.SetView(w.view) != nil {
					t.Error("the view was refused")
				}
			}
		})
	}
	callers.Wait()
}

func withGroups(count int) Identity {
	id := ada
	id.Groups = []string{"finance"}
	for i := range count {
		id.Groups = append(id.Groups, fmt.Sprintf("%036d", i))
	}
	return id
}

func TestOverloadAndTimeOutsAreBusy(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	w := newWorld(t, "", `deny if group($a), group($b), group($c), group("none")`)
	w.refuses(w.mint(withGroups(200)), warehouse, ErrBusy, "evaluation was stopped")

	token := w.mint(ada)
	stream := w.allows(token, warehouse)
	for range cap(w.slots) {
		w.slots <- struct{}{}
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	d, err := w.Authorize(ended, w.mint(ada), caller, warehouse)
	w.refused(d, err, ErrBusy, "waited too long")
	w.waiting.Store(maxWaiting)
	w.refuses(w.mint(ada), warehouse, ErrBusy, "requests are waiting")

	w.allows(token, warehouse)
	w.change(func(*View) {})
	d, err = w.Recheck(ended, stream)
	w.refused(d, err, ErrBusy, "context canceled")
	must(w.Recheck(t.Context(), stream))
}

func TestOnlyTheAuthorityBlockStatesFacts(t *testing.T) {
	w := newWorld(t, "", "")
	token := w.mintFor(MintRequest{Identity: Identity{Subject: "eve"}, Peer: "other"})
	for _, fact := range []string{`client_peer_id("` + caller + `");`, `granted_service_all_types();`, `expiration(2100-01-01T00:00:00Z);`} {
		w.refuses(attenuate(token, fact), warehouse, ErrUnauthenticated, "only checks on time and service")
	}
}

func TestKeysOfTheWrongLengthAreErrors(t *testing.T) {
	w := newWorld(t, "", "")
	if _, err := NewVerifier(View{Keys: []ed25519.PublicKey{{1, 2}}}, nil); err == nil || !strings.Contains(err.Error(), "has 2 bytes") {
		t.Errorf("a short public key gave %v", err)
	}
	if _, err := w.policy.Mint(w.key[:32], MintRequest{}, start); err == nil || !strings.Contains(err.Error(), "has 32 bytes") {
		t.Errorf("a short private key gave %v", err)
	}
	c := containerOf(w.mint(ada))
	c.Proof.Content = &pb.Proof_NextSecret{NextSecret: []byte{1}}
	w.refuses(must(proto.Marshal(c)), warehouse, ErrUnauthenticated, "proof has the wrong length")
}

func TestNoFactOutlivesItsRequest(t *testing.T) {
	w := newWorld(t, "", `seen($u) <- user($u); check if seen("ada"), service("mcp", "warehouse")`)
	token, bob := w.mint(ada), ada
	bob.Subject = "bob"
	w.allows(token, warehouse)
	w.refuses(w.mint(bob), warehouse, ErrDenied, "check if seen")
	w.refuses(token, Service{TypeInference, "small"}, ErrDenied, "check if seen")
}

func TestAThousandGroups(t *testing.T) {
	w := newWorld(t, "", `member($g) <- group($g); check if member("finance")`)
	token := w.mint(withGroups(1000))
	if got := len(w.allows(token, warehouse).Identity().Groups); got != 1001 {
		t.Errorf("the token has %d groups", got)
	}
	forged := containerOf(token)
	forged.Authority.Signature[0] ^= 1
	w.refuses(must(proto.Marshal(forged)), warehouse, ErrUnauthenticated, "signature is wrong")
}
