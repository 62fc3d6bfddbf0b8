// Package signeddata is the detached signature over data. Package identity
// offers it to everyone; the registry, which lies below identity, needs it for
// revocation lists.
package signeddata

import (
	"errors"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	typ      = "data+jwt"
	maxBytes = 8 << 10
	// Keeps an absurd date from wrapping around.
	latestDate = 1e13
)

type claims struct {
	Issuer    string   `json:"iss"`
	IssuedAt  *float64 `json:"iat"`
	Namespace string   `json:"namespace"`
	Purpose   string   `json:"purpose"`
	Body      string   `json:"body"`
}

// Statement is what a signature vouches for.
type Statement struct {
	Namespace trustcard.Namespace
	Signer    trustcard.Component
	Purpose   string
	Data      []byte
}

// Keys checks a signature against a component's cards.
type Keys interface {
	Verify(signer trustcard.Component, kid, input string, signature []byte) error
}

// Sign returns the signature.
func (s Statement) Sign(key jws.Key, now time.Time) (string, error) {
	return jws.Sign(key, typ, claims{
		Issuer: s.Signer.ID(), IssuedAt: new(float64(now.Unix())), Namespace: s.Namespace.String(), Purpose: s.Purpose, Body: jws.Digest(s.Data),
	})
}

// Verify returns when the signature was made. It does not judge how old is too old.
func (s Statement) Verify(keys Keys, signature string, now time.Time, skew time.Duration) (time.Time, error) {
	if signature == "" || len(signature) > maxBytes {
		return time.Time{}, fmt.Errorf("the signature: it is missing, or has more than %d bytes", maxBytes)
	}
	parsed, err := jws.Parse[claims](signature, typ)
	if err == nil {
		err = keys.Verify(s.Signer, parsed.KeyID, parsed.Input, parsed.Signature)
	}
	c := parsed.Claims
	var signed time.Time
	if c.IssuedAt != nil {
		signed = time.UnixMilli(int64(max(-latestDate, min(latestDate, *c.IssuedAt)) * 1000))
	}
	switch {
	case err != nil:
		return time.Time{}, fmt.Errorf("the signature: %w", err)
	case c.Issuer != s.Signer.ID() || c.Namespace != s.Namespace.String():
		return time.Time{}, fmt.Errorf("the signature does not name %s in %s", s.Signer, s.Namespace)
	case s.Purpose == "" || c.Purpose != s.Purpose:
		return time.Time{}, fmt.Errorf("the signature is for the purpose %.60q, not %q", c.Purpose, s.Purpose)
	case c.Body != jws.Digest(s.Data):
		return time.Time{}, errors.New("the signature is for other data")
	case c.IssuedAt == nil || signed.After(now.Add(skew)):
		return time.Time{}, fmt.Errorf("the signature is undated or dated in the future; our clock says %s", now.UTC().Format(time.RFC3339))
	}
	return signed, nil
}
