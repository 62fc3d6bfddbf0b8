package sso

import (
	"context"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/go-jose/go-jose/v4"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// No HMAC is among them: its key would be the provider's public one.
var algorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

const minRSABits = 2048

type keySet []jose.JSONWebKey

// fetchKeys skips a key that it cannot use, so that one of a new kind does not
// take the others with it.
func (p *oidcProvider) fetchKeys(ctx context.Context) (keySet, error) {
	d, err := p.discovery.get(ctx, nil)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, d.Keys, nil)
	if err != nil {
		return nil, err
	}
	var document struct {
		Keys []json.RawMessage `json:"keys"`
	}
	body, err := ask(p.client, request)
	if err == nil {
		err = strictjson.Unmarshal(body, &document)
	}
	if err != nil {
		return nil, fmt.Errorf("fetch the provider's keys: %w", err)
	}
	var keys keySet
	for _, raw := range document.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(raw) != nil || !key.IsPublic() || key.Use == "enc" {
			continue
		}
		if public, isRSA := key.Key.(*rsa.PublicKey); !isRSA || public.N.BitLen() >= minRSABits {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("the provider publishes no public signing key that can be used")
	}
	return keys, nil
}

func (p *oidcProvider) checkSignature(ctx context.Context, token string) error {
	signed, err := jose.ParseSignedCompact(token, algorithms)
	if err != nil {
		return refused("the token is not signed with one of %s", algorithms)
	}
	header := signed.Signatures[0].Header
	named := func(key jose.JSONWebKey) bool { return header.KeyID == "" || key.KeyID == header.KeyID }
	keys, err := p.keys.get(ctx, func(keys keySet) bool { return slices.ContainsFunc(keys, named) })
	if err != nil {
		return err
	}
	for _, key := range keys {
		if named(key) && (key.Algorithm == "" || key.Algorithm == header.Algorithm) {
			if _, err := signed.Verify(key.Key); err == nil {
				return nil
			}
		}
	}
	return refused("no key of the provider's made the token's signature (kid %.60q)", header.KeyID)
}
