package registry

import (
	"errors"
	"fmt"
	"slices"

	"github.com/trustmesh/trustmesh/trustcard"
)

// ErrBadSignature reports a signature that the named key did not make.
var ErrBadSignature = errors.New("the signature does not hold")

// ErrRevoked reports a signer, or a signer's key, that is revoked.
var ErrRevoked = errors.New("revoked")

// UnknownKeyError reports that no live card of a component lists a key.
type UnknownKeyError struct {
	Component trustcard.Component
	KeyID     string
	// HasCard is whether the component has a live card at all.
	HasCard bool
	// OtherType is set when it has none, but its id has one under this type.
	OtherType trustcard.Type
}

func (e *UnknownKeyError) Error() string {
	switch {
	case e.HasCard:
		return fmt.Sprintf("no card of %s lists the key %.50q", e.Component, e.KeyID)
	case e.OtherType != "":
		return fmt.Sprintf("the card of %s is on a topic of type %s, not %s", e.Component.ID(), e.OtherType, e.Component.Type())
	}
	return fmt.Sprintf("%s has no live card", e.Component)
}

// Verify checks an ES256 signature over input against the signer's live cards.
// The error is an [*UnknownKeyError], [ErrBadSignature] or [ErrRevoked].
func (r *Registry) Verify(signer trustcard.Component, kid, input string, signature []byte) error {
	_, err := r.VerifyKey(signer, kid, input, signature)
	return err
}

// VerifyKey is [Registry.Verify] that also returns the key that signed, for a
// caller who must notice if that is revoked later.
func (r *Registry) VerifyKey(signer trustcard.Component, kid, input string, signature []byte) (trustcard.PublicKey, error) {
	if r.Revoked(RevokedComponent, signer.ID()) {
		return trustcard.PublicKey{}, fmt.Errorf("%s is %w", signer, ErrRevoked)
	}
	key, err := r.findSigner(signer, kid, input, signature)
	if err == nil && r.Revoked(RevokedKey, key.Thumbprint()) {
		err = fmt.Errorf("the key %s of %s is %w", key.Thumbprint(), signer, ErrRevoked)
	}
	return key, err
}

// Trusts reports whether a live card of the signer lists a key, and neither is
// revoked. It is for a caller who has checked a signature before.
func (r *Registry) Trusts(signer trustcard.Component, key trustcard.PublicKey) bool {
	if r.Revoked(RevokedComponent, signer.ID()) || r.Revoked(RevokedKey, key.Thumbprint()) {
		return false
	}
	now, same := r.cfg.Now(), func(k trustcard.PublicKey) bool { return k.ID() == key.ID() && k.Thumbprint() == key.Thumbprint() }
	for _, e := range r.entries(signer.ID()) {
		for i := range e.cards {
			if card := &e.cards[i]; e.owner == signer && card.ExpiresAt.After(now) && slices.ContainsFunc(card.Keys, same) {
				return true
			}
		}
	}
	return false
}

func (r *Registry) findSigner(signer trustcard.Component, kid, input string, signature []byte) (trustcard.PublicKey, error) {
	now := r.cfg.Now()
	unknown := UnknownKeyError{Component: signer, KeyID: kid}
	tried := make([]trustcard.PublicKey, 0, maxKeysPerID)
	for _, e := range r.entries(signer.ID()) {
		for i := range e.cards {
			card := &e.cards[i]
			if !card.ExpiresAt.After(now) {
				continue
			}
			if e.owner != signer {
				unknown.OtherType = e.owner.Type()
				break
			}
			unknown.HasCard = true
			for _, key := range card.Keys {
				if key.ID() != kid || len(tried) == maxKeysPerID ||
					slices.ContainsFunc(tried, func(k trustcard.PublicKey) bool { return k.ECDSA().Equal(key.ECDSA()) }) {
					continue
				}
				if key.Verify(input, signature) {
					return key, nil
				}
				tried = append(tried, key)
			}
		}
	}
	if len(tried) > 0 {
		return trustcard.PublicKey{}, ErrBadSignature
	}
	if unknown.HasCard {
		unknown.OtherType = ""
	}
	return trustcard.PublicKey{}, new(unknown)
}
