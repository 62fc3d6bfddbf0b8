package trustcard

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/trustmesh/trustmesh/internal/textfile"
)

var errOffCurve = errors.New("the key is not a point of the curve P-256")

// PublicKey is a valid P-256 key and its kid.
type PublicKey struct {
	id         string
	thumbprint string
	key        *ecdsa.PublicKey
}

func newPublicKey(id string, key *ecdsa.PublicKey) (PublicKey, error) {
	if key.Curve != elliptic.P256() {
		return PublicKey{}, errors.New("the key is not on the curve P-256")
	}
	if _, err := key.ECDH(); err != nil {
		return PublicKey{}, errOffCurve
	}
	sum, err := thumbprint(key)
	return PublicKey{id, sum, key}, err
}

// ownPublicKey names a key as we name ours: by its thumbprint.
func ownPublicKey(key *ecdsa.PublicKey) (PublicKey, error) {
	public, err := newPublicKey("", key)
	public.id = public.thumbprint
	return public, err
}

// ID is the key's kid.
func (k PublicKey) ID() string { return k.id }

// Thumbprint is the key's RFC 7638 thumbprint, by which it is revoked. Unlike
// the kid, its owner cannot choose it.
func (k PublicKey) Thumbprint() string { return k.thumbprint }

// ECDSA returns the key for use with other libraries. Do not change it.
func (k PublicKey) ECDSA() *ecdsa.PublicKey { return k.key }

// Verify reports whether signature is this key's ES256 signature over input.
func (k PublicKey) Verify(input string, signature []byte) bool {
	return jwt.SigningMethodES256.Verify(input, signature, k.key) == nil
}

// SigningKey signs with a private key that it does not give out.
type SigningKey struct {
	public  PublicKey
	private *ecdsa.PrivateKey
}

func newSigningKey(private *ecdsa.PrivateKey) (SigningKey, error) {
	public, err := ownPublicKey(&private.PublicKey)
	return SigningKey{public, private}, err
}

func generateKey() (SigningKey, error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return SigningKey{}, err
	}
	return newSigningKey(private)
}

// ID is the key's kid: its RFC 7638 thumbprint.
func (k SigningKey) ID() string { return k.public.id }

// Public returns the key's public half.
func (k SigningKey) Public() PublicKey { return k.public }

// String keeps the private key out of anything that prints a SigningKey.
func (k SigningKey) String() string { return "signing key " + k.ID() }

// Sign returns the 64-byte ES256 signature over input. The nonce comes from the key
// and the input (RFC 6979), as RFC 8725 advises, so weak randomness cannot leak the key.
func (k SigningKey) Sign(input string) ([]byte, error) {
	if k.private == nil {
		return nil, errors.New("there is no signing key: get one from a KeyRing")
	}
	digest := sha256.Sum256([]byte(input))
	der, err := k.private.Sign(nil, digest[:], crypto.SHA256)
	if err != nil {
		return nil, err
	}
	var pair cryptobyte.String
	var r, s []byte
	if in := cryptobyte.String(der); !in.ReadASN1(&pair, asn1.SEQUENCE) || !pair.ReadASN1Integer(&r) || !pair.ReadASN1Integer(&s) {
		return nil, errors.New("crypto/ecdsa made a signature that is not DER")
	}
	const half = 32
	signature := make([]byte, 2*half)
	copy(signature[half-len(r):], r)
	copy(signature[2*half-len(s):], s)
	return signature, nil
}

func readPEMKey(path string) (SigningKey, error) {
	text, err := textfile.Read(path, maxKeyFile)
	if err != nil {
		return SigningKey{}, err
	}
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		private, err := x509.ParseECPrivateKey(block.Bytes)
		if err != nil {
			parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes) // Other blocks are skipped.
			private, _ = parsed.(*ecdsa.PrivateKey)
		}
		if private != nil && private.Curve == elliptic.P256() {
			return newSigningKey(private)
		}
	}
	return SigningKey{}, fmt.Errorf("%s holds no unencrypted P-256 private key: make one with "+
		"`openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256`", path)
}
