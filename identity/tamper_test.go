package identity_test

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

// tamper changes, adds or drops one byte. In a JWS it may do so under the
// base64, where the result is more often well formed.
func tamper(t *rapid.T, text string) string {
	if parts := strings.Split(text, "."); len(parts) == 3 && rapid.Bool().Draw(t, "decoded") {
		i := rapid.IntRange(0, 2).Draw(t, "part")
		parts[i] = b64.EncodeToString(tamperBytes(t, brokertest.Must(b64.DecodeString(parts[i]))))
		return strings.Join(parts, ".")
	}
	return string(tamperBytes(t, []byte(text)))
}

func tamperBytes(t *rapid.T, data []byte) []byte {
	// rapid favours small numbers, so multiplying spreads the changes out.
	at := rapid.IntRange(0, 1<<16).Draw(t, "at") * 7919
	switch rapid.IntRange(0, 2).Draw(t, "how") {
	case 0:
		data[at%len(data)] ^= rapid.ByteMin(1).Draw(t, "bits")
		return data
	case 1:
		return slices.Insert(data, at%(len(data)+1), rapid.Byte().Draw(t, "byte"))
	}
	return slices.Delete(data, at%len(data), at%len(data)+1)
}

// eachChange checks that m passes, and that it fails after any change to its
// body or to one of the named properties.
func eachChange(t *testing.T, m broker.Message, check func(broker.Message) error, properties ...string) {
	t.Helper()
	wantEqual(t, check(m), nil)
	rapid.Check(t, func(t *rapid.T) {
		if check(withBody(m, string(tamperBytes(t, slices.Clone(m.Body))))) == nil {
			t.Fatal("a changed body was accepted")
		}
		for _, name := range properties {
			if check(set(m, name, tamper(t, m.Properties.Get(name)))) == nil {
				t.Fatalf("a changed %s was accepted", name)
			}
		}
	})
}

func TestNoChangeToARequestIsAccepted(t *testing.T) {
	t.Parallel()
	w := newWorld()
	// Each try gets a new verifier, so that none fails merely as a replay.
	check := func(m broker.Message) error { return errorOf(w.verifier(planner).Verify(m)) }
	signed := []string{tokenProperty, "taskId", "replyTo", "a2aStatusTopic", "replyKey"}
	eachChange(t, w.send(), check, signed...)
	eachChange(t, w.hop(billing, nil), check, hopsProperty)
	eachChange(t, w.delegate(w.delegate(w.send(), planner, billing, ada.Scopes), billing, planner, nil), check, append(signed, hopsProperty)...)
}

func TestNoChangeToAReplyIsAccepted(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v := w.verifier(web)
	_, key, m := w.answered(true)
	eachChange(t, m, func(m broker.Message) error { return errorOf(v.VerifyReply(key, m)) }, "replySeq", "replyMAC")
	eachChange(t, m, func(m broker.Message) error {
		return errorOf(v.VerifyReceipt(m.Properties.Get("receipt"), planner, task1, m.Body))
	}, "receipt")
}

func TestNoChangeToSignedDataIsAccepted(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v, m := w.verifier(planner), set(bare(web), "purpose", "acme.invoice")
	m = set(m, "signature", brokertest.Must(w.signer(web).SignData("acme.invoice", m.Body)))
	eachChange(t, m, func(m broker.Message) error {
		return errorOf(v.VerifyData(identity.Purpose(m.Properties.Get("purpose")), web, m.Body, m.Properties.Get("signature")))
	}, "signature", "purpose")
}

// fuzzLink puts the input in place of the link in one property of m: as it is,
// which must fail, and as the claims of a link that its signer really signed.
func fuzzLink(f *testing.F, w *world, m broker.Message, property string, resign func(input string) string, check func(*testing.T, identity.User, fields)) {
	parts := strings.Split(m.Properties.Get(property), ".")
	f.Add(brokertest.Must(b64.DecodeString(parts[1])))
	f.Add([]byte(parts[0] + "." + parts[1] + "." + b64.EncodeToString(make([]byte, 64))))
	f.Add([]byte(`{"iss":null,"iat":1e999,"bind":{"to":[]},"email_verified":{}}`))
	f.Fuzz(func(t *testing.T, input []byte) {
		v := w.verifier(planner)
		if errorOf(v.Verify(set(m, property, string(input)))) == nil {
			t.Fatal("a link that nobody signed was accepted")
		}
		compact := resign(parts[0] + "." + b64.EncodeToString(input))
		signed := set(m, property, compact)
		if request := verify(t, v, signed, v.Inspect(signed).Reason); request != nil {
			claims := fields{}
			decoder := json.NewDecoder(bytes.NewReader(input))
			decoder.UseNumber()
			wantEqual(t, decoder.Decode(&claims), nil)
			wantEqual(t, claims["task_id"], any("t1"))
			check(t, request.User(), claims)
		}
	})
}

func FuzzToken(f *testing.F) {
	w := newWorld()
	m := w.bound(bare(web), fields{"name": "Ada", "roles": []string{"r"}, "nbf": start, "email": "a@b.test", "email_verified": true})
	fuzzLink(f, w, m, tokenProperty, func(input string) string { return w.seal(web, input) }, func(t *testing.T, user identity.User, claims fields) {
		wantEqual(t, []any{claims["iss"], claims["sub"]}, []any{"web", user.ID()})
		number, _ := claims["exp"].(json.Number)
		if exp, err := number.Float64(); err != nil || exp <= start-300 || exp > start+300+86401 {
			t.Fatalf("accepted the exp %v", claims["exp"])
		}
	})
}

func FuzzHop(f *testing.F) {
	w := newWorld()
	m := w.hop(billing, fields{"scopes": []string{"agent:plan*:delegate"}})
	fuzzLink(f, w, m, hopsProperty, func(input string) string { return w.seal(billing, input) }, func(t *testing.T, user identity.User, claims fields) {
		wantEqual(t, []any{claims["iss"], claims["prev"], user.ID()}, []any{"billing", digest(m.Properties.Get(tokenProperty)), "ada"})
		for _, scope := range user.Scopes() {
			if !matches("agent:*:invoke", scope) {
				t.Fatalf("the hop gained %q", scope)
			}
		}
	})
}
