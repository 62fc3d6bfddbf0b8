package jws_test

import (
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

type claims struct {
	Subject string `json:"sub"`
}

func TestAnotherLibraryVerifiesWhatIsSigned(t *testing.T) {
	ring, err := trustcard.EphemeralKeyRing()
	if err != nil {
		t.Fatal(err)
	}
	compact, err := jws.Sign(ring.Current(), "x+jwt", claims{"ada"})
	if err != nil {
		t.Fatal(err)
	}
	token, err := jwt.Parse(compact, func(*jwt.Token) (any, error) { return ring.PublicKeys(time.Now())[0].ECDSA(), nil })
	if err != nil || token.Header["typ"] != "x+jwt" || token.Header["kid"] != ring.Current().ID() {
		t.Fatalf("golang-jwt read %+v, %v", token, err)
	}
	read, err := jws.Parse[claims](compact, "x+jwt")
	if err != nil || read.Claims.Subject != "ada" || read.KeyID != ring.Current().ID() || read.Input+"."+jws.Encode(read.Signature) != compact {
		t.Fatalf("read %+v, %v", read, err)
	}
}

func TestNothingComesOfAFailedSignature(t *testing.T) {
	if compact, err := jws.Sign(trustcard.SigningKey{}, "JWT", claims{}); err == nil || compact != "" {
		t.Fatalf("got %q, %v", compact, err)
	}
}

func TestFormsThatAreRefused(t *testing.T) {
	const header = `{"alg":"ES256","typ":"JWT","kid":"k"}`
	build := func(header, payload string, signatureBytes int) string {
		return jws.Encode([]byte(header)) + "." + jws.Encode([]byte(payload)) + "." + jws.Encode(make([]byte, signatureBytes))
	}
	edited := func(old, now string) string { return build(strings.Replace(header, old, now, 1), `{}`, 64) }
	good := build(header, `{}`, 64)
	if _, err := jws.Parse[claims](good, "JWT"); err != nil {
		t.Fatal(err)
	}
	for compact, says := range map[string]string{
		"":                                 "three parts",
		"a.b":                              "three parts",
		good + ".e30":                      "signature",
		good + "==":                        "signature",
		good[:len(good)-1] + "B":           "signature", // Its spare bits are not zero.
		good[:4] + "\n" + good[4:]:         "base64url",
		build(header, `{}`, 0):             "signature",
		build(header, `{}`, 71):            "DER",
		build(header, `[]`, 64):            "claims",
		build(header, `{"a":1,"a":1}`, 64): "repeated",
		edited("ES256", "none"):            "alg",
		edited("ES256", "es256"):           "alg",
		edited("JWT", "hop+jwt"):           "typ",
		edited(`"kid"`, `"KID"`):           "kid",
		edited(`{`, `{"crit":["b64"],`):    "crit",
		edited(`{`, `{"crit":null,`):       "crit",
		edited(`{`, `{"alg":"HS256",`):     "repeated",
	} {
		if _, err := jws.Parse[claims](compact, "JWT"); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q: got %v, want an error about %q", compact, err, says)
		}
	}
}
