package sso

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Values of [iam.Identity.Source].
const (
	sourceAccessToken   = "access-token"
	sourceProviderToken = "provider-token"
)

// These mark the local regime's credentials, which it cannot claim while it is away.
const (
	apiKeyPrefix     = "tm_"
	localLoginIssuer = "trustmesh-local"
)

// longAgo stands for an unknown issue time: every revocation of a user covers it.
// It is not zero in Unix time either, which readers may take for absent.
var longAgo = time.Unix(1, 0)

// authenticator denies every check and manages nothing.
type authenticator struct {
	iam.Regime
	check func(context.Context, string) (iam.Identity, error)
}

func (a *authenticator) Authenticate(ctx context.Context, credential string) (iam.Identity, error) {
	if len(credential) > maxCredentialBytes {
		return iam.Identity{}, refused("the credential has %d bytes, and the limit is %d", len(credential), maxCredentialBytes)
	}
	return a.check(ctx, credential)
}

func identityOf(user *iam.User, source, tokenID string, expires time.Time) iam.Identity {
	return iam.Identity{
		Handle: user.Claims.Subject, PrincipalID: user.Claims.Subject, Workspace: cmp.Or(user.Claims.Workspace, iam.DefaultWorkspace),
		Source: source, TokenID: tokenID, Expires: expires, User: user,
	}
}

// isMeshToken is true of login and task tokens, good or bad. A provider's issuer
// is a URL, and so never a component's id.
func isMeshToken(credential string) bool {
	c, _ := peek(credential) // What is no JWT has no claims.
	_, err := trustcard.NewComponent(trustcard.Gateway, text(c["iss"]))
	return err == nil && c["task_id"] != nil
}

func (s *SignOn) checkOwnToken(ctx context.Context, credential string) (who iam.Identity, err error) {
	switch {
	case strings.HasPrefix(credential, sealedPrefix):
		who, err = s.checkSession(ctx, credential)
	case isMeshToken(credential):
		who, err = s.checkAccessToken(credential)
	default:
		return who, refused("it is no access token")
	}
	if err != nil {
		return iam.Identity{}, fmt.Errorf("%w (%w)", err, iam.ErrFinal)
	}
	return who, nil
}

func (s *SignOn) checkAccessToken(token string) (iam.Identity, error) {
	if s.cfg.DisableAccessTokens {
		return iam.Identity{}, refused("access tokens are turned off at this gateway")
	}
	var login identity.Login
	var issuer string
	err := s.withCards(func() (err error) {
		login, issuer, err = s.member.VerifyLogin(token)
		return err
	})
	if err != nil {
		return iam.Identity{}, refused("the access token: %w", err)
	}
	return identityOf(&iam.User{Claims: login.User, SignedInAt: issuer}, sourceAccessToken, login.ID, login.Expires), nil
}

// checkSession has the provider check its token, but keeps the sign-in's id and
// time, so that a logout or a revocation outlasts a refresh.
func (s *SignOn) checkSession(ctx context.Context, credential string) (iam.Identity, error) {
	session, err := s.openSession(kindSession, credential)
	if err != nil {
		return iam.Identity{}, err
	}
	c, err := s.provider.verify(ctx, session.Token, true)
	if err != nil {
		return iam.Identity{}, err
	}
	user, err := s.sameUser(session, c)
	if err != nil {
		return iam.Identity{}, err
	}
	return identityOf(user, sourceProviderToken, session.ID, s.expiry(c, session.AuthTime)), nil
}

func (s *SignOn) checkProviderToken(ctx context.Context, token string) (iam.Identity, error) {
	if s.provider == nil {
		return iam.Identity{}, refused("this gateway has no identity provider")
	}
	unchecked, _ := peek(token) // What is no JWT has no claims.
	if strings.HasPrefix(token, apiKeyPrefix) || text(unchecked["iss"]) == localLoginIssuer || strings.HasPrefix(token, sealedPrefix) || isMeshToken(token) {
		return iam.Identity{}, refused("the mesh's own credentials are not shown to the identity provider")
	}
	c, err := s.provider.verify(ctx, token, false)
	if err != nil {
		return iam.Identity{}, err
	}
	issued := c.date("iat")
	if longest := s.member.Settings().MaxTokenTTL; !issued.IsZero() && s.member.Now().Sub(issued) >= longest {
		return iam.Identity{}, refused("the token is older than jwt_max_ttl_seconds, %s", longest)
	}
	user, err := s.user(c, cmp.Or(issued, longAgo))
	if err != nil {
		return iam.Identity{}, err
	}
	return identityOf(user, sourceProviderToken, cmp.Or(text(c["jti"]), fingerprint(token)), s.expiry(c, issued)), nil
}

// expiry is when a provider's token stops being accepted, or the zero time if
// neither it nor its issue time is known.
func (s *SignOn) expiry(c claims, issued time.Time) (end time.Time) {
	settings := s.member.Settings()
	if !issued.IsZero() {
		end = issued.Add(settings.MaxTokenTTL)
	}
	if exp := c.date("exp"); !exp.IsZero() && (end.IsZero() || exp.Add(settings.ClockSkew).Before(end)) {
		return exp.Add(settings.ClockSkew)
	}
	return end
}

// fingerprint names a token that has no jti. It leaves out a JWT's signature,
// which the holder can respell.
func fingerprint(token string) string {
	if _, err := peek(token); err == nil {
		token = token[:strings.LastIndexByte(token, '.')]
	}
	return jws.Digest([]byte(token))
}
