package trustcard

// This is the only file that uses jwx, whose v2 is no longer maintained.

import (
	"crypto"
	"crypto/ecdsa"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jwk"

	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const coordinateBytes = 32

// thumbprint is the key's RFC 7638 thumbprint, which is the kid of our keys.
func thumbprint(public *ecdsa.PublicKey) (string, error) {
	key, err := jwk.FromRaw(public)
	if err != nil {
		return "", err
	}
	sum, err := key.Thumbprint(crypto.SHA256)
	return jws.Encode(sum), err
}

func encodeJWK(k PublicKey) (json.RawMessage, error) {
	key, err := jwk.FromRaw(k.key)
	if err != nil {
		return nil, err
	}
	err = errors.Join(key.Set(jwk.KeyIDKey, k.id), key.Set(jwk.KeyUsageKey, jwk.ForSignature), key.Set(jwk.AlgorithmKey, jwa.ES256))
	if err != nil {
		return nil, err
	}
	return json.Marshal(key)
}

// ecJWK is all of a JWK that is passed on to jwx, so that members which we do
// not use, such as x5c, are never parsed.
type ecJWK struct {
	Kty string `json:"kty"`
	Crv string `json:"crv"`
	X   string `json:"x"`
	Y   string `json:"y"`
}

// decodeJWK reads an EC P-256 public key. It takes coordinates that lack their
// leading zero bytes, because some libraries, PyJWT 2.6 among them, write them so.
func decodeJWK(id string, in ecJWK) (PublicKey, error) {
	for _, coordinate := range []*string{&in.X, &in.Y} {
		value, err := jws.Decode(*coordinate)
		if err != nil || len(value) == 0 || len(value) > coordinateBytes {
			return PublicKey{}, fmt.Errorf("x and y must be %d bytes of unpadded base64url", coordinateBytes)
		}
		*coordinate = jws.Encode(append(make([]byte, coordinateBytes-len(value)), value...))
	}
	text, err := strictjson.Marshal(in)
	if err != nil {
		return PublicKey{}, err
	}
	var public ecdsa.PublicKey
	if err := jwk.ParseRawKey(text, &public); err != nil {
		return PublicKey{}, err
	}
	return newPublicKey(id, &public)
}
