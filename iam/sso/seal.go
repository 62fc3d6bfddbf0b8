package sso

import (
	"strings"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

// A sealed value is "sso_KIND~GATEWAY~JSON~SIGNATURE". Its holder can read it
// but not alter it, nor pass it off as another kind.
const sealedPrefix = "sso_"

type sealKind string

const (
	kindPending sealKind = "pending" // a sign-in under way
	kindCode    sealKind = "code"    // what a command line trades for tokens
	kindRefresh sealKind = "refresh"
	kindSession sealKind = "session" // the credential when access tokens are off
)

func (k sealKind) purpose() identity.Purpose { return identity.Purpose("trustmesh.sso." + k) }

func seal[T any](member *identity.Member, kind sealKind, value T) (string, error) {
	data, err := strictjson.Marshal(value)
	if err != nil {
		return "", err
	}
	signature, err := member.SignData(kind.purpose(), data)
	return strings.Join([]string{sealedPrefix + string(kind), member.Component().ID(), jws.Encode(data), signature}, "~"), err
}

// unseal accepts the seal of any gateway: all are trusted to say who a user is.
func unseal[T any](s *SignOn, kind sealKind, sealed string) (value T, err error) {
	parts := strings.SplitN(sealed, "~", 4)
	if len(sealed) > maxCredentialBytes || len(parts) != 4 || parts[0] != sealedPrefix+string(kind) {
		return value, refused("it is no %s token", kind)
	}
	gateway, err := trustcard.NewComponent(trustcard.Gateway, parts[1])
	if err != nil {
		return value, refused("the %s token names no gateway", kind)
	}
	data, err := jws.Decode(parts[2])
	if err == nil {
		err = s.withCards(func() error {
			_, err := s.member.VerifyData(kind.purpose(), gateway, data, parts[3])
			return err
		})
	}
	if err == nil {
		err = strictjson.Unmarshal(data, &value)
	}
	if err != nil {
		return value, refused("the %s token: %w", kind, err)
	}
	return value, nil
}

// withCards runs a check of a signature. Just after a start it lets the check wait
// for the signer's card, so that a restart signs nobody out. Later it does not, or
// a made-up key id would hold a request.
func (s *SignOn) withCards(check func() error) error {
	if s.member.Now().Sub(s.started) > warmUp {
		return check()
	}
	done := make(chan error, 1)
	s.member.Registry().Resolve(maxCredentialBytes, check, func(err error) { done <- err })
	return <-done
}
