package local

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	loginIssuer = "trustmesh-local"
	// kidPrefix marks a login token as this regime's even when its key is gone.
	kidPrefix     = "tm-local-"
	loginIDPrefix = "login-"
)

// loginClaims say who logged in and when, and nothing of what they may do.
type loginClaims struct {
	jwt.RegisteredClaims
	Workspace  string `json:"workspace"`
	AuthTimeMS int64  `json:"auth_time_ms"`
	Epoch      int64  `json:"epoch"`
}

type signingKey struct {
	id     string
	public ed25519.PublicKey
	seed   []byte
}

const selectSigningKeys = "SELECT id, public_key, seed FROM iam_signing_keys WHERE "

func scanSigningKey(row scanner) (*signingKey, error) {
	var k signingKey
	var public, seed string
	if err := row.Scan(&k.id, &public, &seed); err != nil {
		return nil, err
	}
	var publicErr, seedErr error
	k.public, publicErr = jws.Decode(public)
	k.seed, seedErr = jws.Decode(seed)
	return &k, errors.Join(publicErr, seedErr)
}

func (s *store) currentSigningKey() (*signingKey, error) {
	k, err := one(s, scanSigningKey, selectSigningKeys+"retired_ms = 0")
	if err == nil && (k == nil || len(k.seed) != ed25519.SeedSize) {
		err = errors.New("the database has no usable signing key: use rotate-signing-key")
	}
	return k, err
}

// rotateSigningKey keeps a retired key's public half for as long as its tokens can last.
func (s *store) rotateSigningKey() error {
	if err := s.exec("DELETE FROM iam_signing_keys WHERE retired_ms BETWEEN 1 AND $1", toMillis(s.now.Add(-maxLoginTTL))); err != nil {
		return err
	}
	if err := s.exec("UPDATE iam_signing_keys SET seed = '', retired_ms = $1 WHERE retired_ms = 0", toMillis(s.now)); err != nil {
		return err
	}
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	return s.exec("INSERT INTO iam_signing_keys VALUES ($1, $2, $3, 0)", kidPrefix+strings.ToLower(rand.Text()), jws.Encode(public), jws.Encode(private.Seed()))
}

func (s *store) signLogin(u *user, ttl time.Duration) (token string, expires time.Time, err error) {
	key, err := s.currentSigningKey()
	if err != nil {
		return "", expires, err
	}
	expires = s.now.Add(ttl).Truncate(time.Second)
	unsigned := jwt.NewWithClaims(jwt.SigningMethodEdDSA, loginClaims{
		RegisteredClaims: jwt.RegisteredClaims{
			Issuer: loginIssuer, Subject: u.ID, ID: loginIDPrefix + strings.ToLower(rand.Text()),
			IssuedAt: jwt.NewNumericDate(s.now), ExpiresAt: jwt.NewNumericDate(expires),
		},
		Workspace: u.Workspace, AuthTimeMS: toMillis(s.now), Epoch: u.loginEpoch,
	})
	unsigned.Header["kid"] = key.id
	token, err = unsigned.SignedString(ed25519.NewKeyFromSeed(key.seed))
	return token, expires, err
}

// loginKeyID reports whether a credential claims to be a login token. It checks nothing.
func loginKeyID(credential string) (kid string, claimed bool) {
	encoded, _, _ := strings.Cut(credential[:min(len(credential), maxCredentialBytes)], ".")
	var header struct {
		KeyID string `json:"kid"`
	}
	raw, err := jws.Decode(encoded)
	if err != nil || strictjson.Unmarshal(raw, &header) != nil {
		return "", false
	}
	return header.KeyID, strings.HasPrefix(header.KeyID, kidPrefix)
}

func (s *store) verifyLogin(token, kid string, ttl time.Duration) (*loginClaims, error) {
	if !storable(kid) {
		return nil, authFailure("the login token's kid is malformed")
	}
	// A stolen key must not sign for ever, and no honest token outlasts its key by more than ttl.
	key, err := one(s, scanSigningKey, selectSigningKeys+"id = $1 AND (retired_ms = 0 OR retired_ms > $2)", kid, toMillis(s.now.Add(-ttl)))
	if err != nil {
		return nil, err
	}
	if key == nil {
		return nil, authFailure("the login token's key is unknown, or was retired too long ago")
	}
	var claims loginClaims
	_, err = jwt.ParseWithClaims(token, &claims, func(*jwt.Token) (any, error) { return key.public, nil },
		jwt.WithValidMethods([]string{jwt.SigningMethodEdDSA.Alg()}), jwt.WithIssuer(loginIssuer), jwt.WithExpirationRequired(),
		jwt.WithStrictDecoding(), jwt.WithTimeFunc(func() time.Time { return s.now }))
	switch {
	case errors.Is(err, jwt.ErrTokenExpired), err == nil && !s.now.Before(fromMillis(claims.AuthTimeMS).Add(ttl)):
		return nil, authFailure("the login token has expired")
	case err != nil:
		return nil, authFailure("the login token is malformed, or its signature is wrong")
	}
	return &claims, nil
}

func (r *Regime) getSigningKey(ctx context.Context, c *call) error {
	return r.readAs(ctx, c, c.showSigningKey)
}

func (r *Regime) rotateSigningKey(ctx context.Context, c *call) error {
	return r.changeAs(ctx, c, func(s *store) error {
		if err := s.rotateSigningKey(); err != nil {
			return err
		}
		return c.showSigningKey(s)
	})
}

func (c *call) showSigningKey(s *store) error {
	key, err := s.currentSigningKey()
	if err != nil {
		return err
	}
	der, err := x509.MarshalPKIXPublicKey(key.public)
	c.answer.KeyID, c.answer.SigningKeyPublic = key.id, string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))
	return err
}
