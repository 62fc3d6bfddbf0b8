package trustcard_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

// numberedKey is the key whose private scalar is n.
func numberedKey(n int) *ecdsa.PrivateKey {
	return brokertest.Must(ecdsa.ParseRawPrivateKey(elliptic.P256(), binary.BigEndian.AppendUint64(make([]byte, 24), uint64(n))))
}

func coordinates(key *ecdsa.PrivateKey) (x, y []byte) {
	point := brokertest.Must(key.PublicKey.Bytes())
	return point[1:33], point[33:]
}

func jwkText(kid string, x, y []byte) string {
	return fmt.Sprintf(`{"kty":"EC","crv":"P-256","x":%q,"y":%q,"use":"sig","alg":"ES256","kid":%q}`, jws.Encode(x), jws.Encode(y), kid)
}

func goodJWK(kid string) string {
	x, y := coordinates(numberedKey(1))
	return jwkText(kid, x, y)
}

func manyJWKs(count int) (keys []string) {
	for i := range count {
		keys = append(keys, goodJWK(fmt.Sprint("k", i)))
	}
	return keys
}

func cardText(keys ...string) string {
	return `{"component_type":"gateway","component_id":"web","namespace":"acme/test","instance":"k3v9",` +
		`"jwks":{"keys":[` + strings.Join(keys, ",") + `]},"issued_at":1800000000,"expires_at":1800000300}`
}

func edited(from, to string) string { return strings.Replace(cardText(goodJWK("k")), from, to, 1) }

func parse(text string) (trustcard.Card, error) {
	return trustcard.ParseCard(ns, broker.Message{Topic: ns.Card(web), Body: []byte(text)})
}

func kids(keys []trustcard.PublicKey) (ids []string) {
	for _, k := range keys {
		ids = append(ids, k.ID())
	}
	return ids
}

func padded(size int) string {
	text := cardText(goodJWK("k"))
	return text + strings.Repeat(" ", size-len(text))
}

type badCard struct{ text, reason string }

func badCards() []badCard {
	const disagrees, unusable, private = "its topic belongs to gateway/web", "no usable key", "private key material"
	x, y := coordinates(numberedKey(1))
	return []badCard{
		{edited(`"gateway"`, `"agent"`), disagrees},
		{edited(`"web"`, `"Web"`), disagrees},
		{edited(`acme/test`, `acme/prod`), disagrees},
		{edited(`component_id`, `Component_ID`), disagrees},
		{"null", disagrees},
		{"", "invalid JSON"},
		{cardText(goodJWK("k")) + "{}", "invalid JSON"},
		{edited(`"instance"`, `"component_id":"web","instance"`), "is repeated"},
		{edited(`"k3v9"`, `"a/b"`), "instance"},
		{edited(`"k3v9"`, `"i","deep":`+strings.Repeat("[", 128)+strings.Repeat("]", 128)), "nested"},
		{edited(`1800000300`, `"1800000300"`), "wrong type"},
		{edited(`1800000300`, `null`), "needs issued_at and expires_at"},
		{edited(`1800000000`, `-1`), "needs issued_at and expires_at"},
		{edited(`"kty"`, `"d":"AQ","kty"`), private},
		{cardText(goodJWK("k"), `{"kty":"oct","k":"AQ"}`), private},
		{cardText(goodJWK("k"), `{"kty":"RSA","p":"AQ"}`), private},
		{cardText(goodJWK("k"), goodJWK("k")), "repeats the kid"},
		{cardText(`{"kty":"RSA","kid":"k"}`, goodJWK("k")), "repeats the kid"},
		{cardText(), unusable},
		{cardText(goodJWK("")), unusable},
		{cardText(goodJWK(strings.Repeat("k", 257))), unusable},
		{edited(`P-256`, `P-384`), unusable},
		{edited(`"sig"`, `"enc"`), unusable},
		{edited(`ES256`, `none`), unusable},
		{cardText(`7`), "not a JSON object"},
		{cardText(jwkText("k", y, x)), `key "k"`},
		{cardText(jwkText("k", []byte{0}, []byte{0})), `key "k"`},
		{cardText(jwkText("k", nil, y)), "32 bytes"},
		{cardText(jwkText("k", append([]byte{0}, x...), y)), "32 bytes"},
		{cardText(manyJWKs(33)...), "the limit is 32"},
		{padded(64<<10 + 1), "the limit is 65536"},
	}
}

func TestRefusedCards(t *testing.T) {
	for i, c := range badCards() {
		t.Run(fmt.Sprint(i, " ", c.reason), func(t *testing.T) { wantError(t, errorOf(parse(c.text)), c.reason) })
	}
	good := []byte(cardText(goodJWK("k")))
	for _, text := range []string{"acme/prod/a2a/v1/trust/gateway/web", "acme/test/a2a/v1/sync/gateway/web", "acme/test/a2a/v1/trust/gateway/web/x"} {
		wantError(t, errorOf(trustcard.ParseCard(ns, broker.Message{Topic: brokertest.Must(broker.ParseTopic(text)), Body: good})), "not a card topic")
	}
	twice := broker.Properties{{Name: "a", Value: "1"}, {Name: "A", Value: "2"}}
	wantError(t, errorOf(trustcard.ParseCard(ns, broker.Message{Topic: ns.Card(web), Body: good, Properties: twice})), "appears twice")
}

func TestAcceptedCards(t *testing.T) {
	for name, c := range map[string]struct {
		text string
		keys int
	}{
		"unknown fields":    {edited(`"kty"`, `"x5c":[1],"d":null,"kty"`), 1},
		"no instance":       {edited(`"instance"`, `"colour"`), 1},
		"no use and no alg": {edited(`"use":"sig","alg":"ES256",`, ""), 1},
		"other kinds":       {cardText(`{"kty":"RSA","kid":"r","n":"AQ","e":"AQAB"}`, `{"kty":7}`, goodJWK("k")), 1},
		"the most keys":     {cardText(manyJWKs(32)...), 32},
		"the most bytes":    {padded(64 << 10), 1},
	} {
		if card, err := parse(c.text); err != nil || len(card.Keys) != c.keys || card.Component != web {
			t.Errorf("%s: got %v, %v", name, card, err)
		}
	}
}

func TestTimes(t *testing.T) {
	for text, want := range map[string]time.Time{
		"1800000300":    time.Unix(1800000300, 0),
		"1800000300.5":  time.UnixMilli(1800000300500),
		"1.8e9":         time.Unix(1800000000, 0),
		"1800000300123": time.UnixMilli(1800000300123),
		"100000000000":  time.Unix(1e11, 0),
		"100000000001":  time.UnixMilli(1e11 + 1),
		"1e300":         time.UnixMilli(1e14),
	} {
		if card, err := parse(edited("1800000300", text)); err != nil || !card.ExpiresAt.Equal(want) {
			t.Errorf("%s: got %v, %v", text, card.ExpiresAt, err)
		}
	}
	card := brokertest.Must(parse(edited("1800000300", "1800000300123")))
	for unit, want := range map[trustcard.TimeUnit]string{
		trustcard.Seconds:      `"issued_at":1800000000,"expires_at":1800000300}`,
		trustcard.Milliseconds: `"issued_at":1800000000000,"expires_at":1800000300123}`,
	} {
		if body := string(brokertest.Must(card.Message(unit)).Body); !strings.HasSuffix(body, want) {
			t.Errorf("got %s, want %s", body, want)
		}
	}
}

func TestCoordinatesWithALeadingZero(t *testing.T) {
	t.Parallel()
	for axis := range 2 {
		var key *ecdsa.PrivateKey
		var x, y []byte
		for n := 1; key == nil || [][]byte{x, y}[axis][0] != 0; n++ {
			key = numberedKey(n)
			x, y = coordinates(key)
		}
		ring := brokertest.Must(trustcard.PEMKeyRing(writePEM(t, "", key)))
		members := fmt.Sprintf(`"x":%q,"y":%q}`, jws.Encode(x), jws.Encode(y))
		if want := jws.Digest([]byte(`{"crv":"P-256","kty":"EC",` + members)); ring.Current().ID() != want {
			t.Errorf("the kid is %s, and the RFC 7638 thumbprint %s", ring.Current().ID(), want)
		}
		m := brokertest.Must(trustcard.Card{Namespace: ns, Component: web, Keys: ring.PublicKeys(time.Now())}.Message(trustcard.Seconds))
		if !strings.Contains(string(m.Body), members) {
			t.Errorf("%s lacks %s", m.Body, members)
		}
		short, err := parse(cardText(jwkText("k", new(big.Int).SetBytes(x).Bytes(), new(big.Int).SetBytes(y).Bytes())))
		if err != nil || !short.Keys[0].ECDSA().Equal(&key.PublicKey) {
			t.Errorf("reading a short coordinate: %v", err)
		}
	}
}

func TestSignaturesWithALeadingZero(t *testing.T) {
	t.Parallel()
	ring := brokertest.Must(trustcard.EphemeralKeyRing())
	public := ring.PublicKeys(time.Now())[0]
	for _, start := range []int{0, 32} {
		var input string
		var signature []byte
		for i := 0; signature == nil || signature[start] != 0; i++ {
			input = fmt.Sprint(i)
			if signature = brokertest.Must(ring.Current().Sign(input)); len(signature) != 64 {
				t.Fatalf("a signature has %d bytes", len(signature))
			}
		}
		if again := brokertest.Must(ring.Current().Sign(input)); !slices.Equal(again, signature) {
			t.Errorf("signing is not deterministic: %x, then %x", signature, again)
		}
		digest := sha256.Sum256([]byte(input))
		r, s := new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:])
		if !ecdsa.Verify(public.ECDSA(), digest[:], r, s) || !public.Verify(input, signature) || public.Verify("other", signature) {
			t.Errorf("%x is judged wrongly", signature)
		}
	}
}

func FuzzParseCard(f *testing.F) {
	f.Add(cardText(manyJWKs(2)...))
	for _, c := range badCards() {
		if len(c.text) < 2000 {
			f.Add(c.text)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		card, err := parse(text)
		if err != nil {
			return
		}
		ids := kids(card.Keys)
		distinct := len(slices.Compact(slices.Sorted(slices.Values(ids))))
		if card.Component != web || card.Namespace != ns || distinct != len(ids) || distinct == 0 || distinct > 32 {
			t.Fatalf("accepted %v", card)
		}
		card.IssuedAt, card.ExpiresAt = time.Unix(1, 0), time.Unix(2, 0)
		again, err := trustcard.ParseCard(ns, brokertest.Must(card.Message(trustcard.Seconds)))
		if err != nil || again.Instance != card.Instance || !slices.EqualFunc(again.Keys, card.Keys, func(a, b trustcard.PublicKey) bool {
			return a.ID() == b.ID() && a.ECDSA().Equal(b.ECDSA())
		}) {
			t.Fatalf("written and read again, %v is %v: %v", card, again, err)
		}
	})
}
