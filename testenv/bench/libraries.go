package main

import (
	"crypto/ecdsa"
	"time"

	"github.com/go-jose/go-jose/v4"
	josejwt "github.com/go-jose/go-jose/v4/jwt"
	"github.com/golang-jwt/jwt/v5"
	"github.com/lestrrat-go/jwx/v2/jwa"
	jwxjwt "github.com/lestrrat-go/jwx/v2/jwt"
)

// library checks a token's signature and dates, reads all its claims, and
// returns its subject. It is handed the key, so it looks nothing up.
type library func(token string, key *ecdsa.PublicKey) (subject string, err error)

var jwtParser = jwt.NewParser(jwt.WithValidMethods([]string{"ES256"}))

func golangJWT(token string, key *ecdsa.PublicKey) (string, error) {
	parsed, err := jwtParser.Parse(token, func(*jwt.Token) (any, error) { return key, nil })
	if err != nil {
		return "", err
	}
	return parsed.Claims.GetSubject()
}

func jwx(token string, key *ecdsa.PublicKey) (string, error) {
	parsed, err := jwxjwt.ParseString(token, jwxjwt.WithKey(jwa.ES256, key))
	if err != nil {
		return "", err
	}
	return parsed.Subject(), nil
}

func goJOSE(token string, key *ecdsa.PublicKey) (string, error) {
	parsed, err := josejwt.ParseSigned(token, []jose.SignatureAlgorithm{jose.ES256})
	if err != nil {
		return "", err
	}
	var registered josejwt.Claims
	var all map[string]any
	if err := parsed.Claims(key, &registered, &all); err != nil {
		return "", err
	}
	return registered.Subject, registered.Validate(josejwt.Expected{Time: time.Now()})
}
