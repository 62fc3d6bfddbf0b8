// Package jws reads and writes the one kind of compact JWS that the mesh uses:
// ES256, with a typ and a kid. It checks form only, never the signature.
package jws

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	algorithm      = "ES256"
	signatureBytes = 64
)

// Key signs with ES256.
type Key interface {
	ID() string
	Sign(input string) ([]byte, error)
}

// Unverified is a well-formed JWS whose signature nobody has checked.
type Unverified[C any] struct {
	Compact   string
	KeyID     string
	Input     string // what the signature covers
	Signature []byte
	Claims    C
}

// Sign returns claims as a compact JWS.
func Sign[C any](key Key, typ string, claims C) (string, error) {
	head, err := writeHeader(typ, key.ID())
	if err != nil {
		return "", err
	}
	payload, err := strictjson.Marshal(claims)
	if err != nil {
		return "", err
	}
	b64 := base64.RawURLEncoding
	input := make([]byte, 0, b64.EncodedLen(len(head))+1+b64.EncodedLen(len(payload)))
	input = b64.AppendEncode(append(b64.AppendEncode(input, head), '.'), payload)
	signature, err := key.Sign(string(input))
	if err != nil {
		return "", err
	}
	return string(input) + "." + Encode(signature), nil
}

// Parse reads a compact JWS of the given typ. The caller caps its size.
func Parse[C any](compact, typ string) (Unverified[C], error) {
	u := Unverified[C]{Compact: compact}
	head64, rest, _ := strings.Cut(compact, ".")
	payload64, signature64, ok := strings.Cut(rest, ".")
	if !ok {
		return u, errors.New("it does not have three parts joined by dots")
	}
	h, err := readHeader(head64)
	if err != nil {
		return u, fmt.Errorf("header: %w", err)
	}
	switch {
	case h.Alg != algorithm:
		return u, fmt.Errorf("alg is %.20q, and only %s is accepted", h.Alg, algorithm)
	case !strings.EqualFold(h.Typ, typ):
		return u, fmt.Errorf("typ is %.20q, not %q", h.Typ, typ)
	case h.Kid == "":
		return u, errors.New("the header has no kid")
	case h.Crit != nil:
		return u, errors.New("the header has crit, and no extension is supported")
	}
	signature, err := Decode(signature64)
	if err != nil || len(signature) != signatureBytes {
		return u, fmt.Errorf("the signature is not %d bytes of base64url (r then s, not DER)", signatureBytes)
	}
	if err := decodeJSON(payload64, &u.Claims); err != nil {
		return u, fmt.Errorf("claims: %w", err)
	}
	u.KeyID, u.Input, u.Signature = h.Kid, compact[:len(head64)+1+len(payload64)], signature
	return u, nil
}

func decodeJSON[T any](part string, out *T) error {
	data, err := Decode(part)
	if err != nil {
		return err
	}
	return strictjson.Unmarshal(data, out)
}

// Encode writes base64url without padding.
func Encode(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

var strictBase64 = base64.RawURLEncoding.Strict()

// Decode accepts only what Encode writes, so each value has one spelling.
func Decode(text string) ([]byte, error) {
	data, err := strictBase64.DecodeString(text)
	// The length differs when the decoder has skipped line breaks.
	if err != nil || strictBase64.EncodedLen(len(data)) != len(text) {
		return nil, errors.New("not unpadded base64url")
	}
	return data, nil
}

// Digest is the base64url SHA-256 of data.
func Digest(data []byte) string {
	sum := sha256.Sum256(data)
	return Encode(sum[:])
}
