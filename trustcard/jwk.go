package trustcard

// This is the only file that uses jwx, whose v2 is no longer maintained.

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jwk"

	"github.com/trustmesh/trustmesh/internal/jws"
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

// decodeJWK reads an EC P-256 public key. It takes coordinates that lack their
// leading zero bytes, because some libraries, PyJWT 2.6 among them, write them so.
func decodeJWK(id, x, y string) (PublicKey, error) {
	const uncompressed = 4
	point := []byte{uncompressed}
	for _, coordinate := range []string{x, y} {
		value, err := jws.Decode(coordinate)
		if err != nil || len(value) == 0 || len(value) > coordinateBytes {
			return PublicKey{}, fmt.Errorf("x and y must be %d bytes of unpadded base64url", coordinateBytes)
		}
		point = slices.Concat(point, make([]byte, coordinateBytes-len(value)), value)
	}
	public, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	if err != nil {
		return PublicKey{}, errOffCurve
	}
	return newPublicKey(id, public)
}
