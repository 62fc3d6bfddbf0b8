package sso

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/registry"
)

// session is one sign-in. All its tokens share the id and the time, so one entry
// of the revocation list covers them all.
type session struct {
	ID       string    `json:"jti"`
	Subject  string    `json:"sub"`
	IdP      string    `json:"idp"` //nolint:revive // Identity provider is spelled IdP.
	AuthTime time.Time `json:"auth_time"`
	// Token is the provider's refresh or bearer token.
	Token string `json:"token"`
}

// tokens are what a client gets.
type tokens struct {
	Access    string `json:"access_token,omitzero"`
	Refresh   string `json:"refresh_token,omitzero"`
	Type      string `json:"token_type,omitzero"`
	ExpiresIn int    `json:"expires_in"`

	ends time.Time // of the sign-in
}

func (s *SignOn) end(of session) time.Time { return of.AuthTime.Add(s.member.Settings().MaxTokenTTL) }

// signIn trades a provider's code for tokens. It fills in event as it learns more.
func (s *SignOn) signIn(ctx context.Context, event *iam.SignInEvent, code, verifier, nonce string) (tokens, error) {
	if s.provider == nil {
		return tokens{}, errNoProvider
	}
	began := s.member.Now().Truncate(time.Millisecond)
	g, err := s.provider.exchange(ctx, code, verifier, nonce)
	if err != nil {
		return tokens{}, err
	}
	user, err := s.user(g.claims, began)
	if err != nil {
		return tokens{}, err
	}
	return s.issue(ctx, event, session{ID: rand.Text(), Subject: user.Claims.Subject, IdP: s.IdP(), AuthTime: began}, user, g)
}

// renew goes back to the provider, so that a user whom it has since disabled gets
// nothing, and one whose groups have changed gets the roles of today.
func (s *SignOn) renew(ctx context.Context, event *iam.SignInEvent, refreshToken string) (tokens, error) {
	session, err := s.openSession(kindRefresh, refreshToken)
	if err != nil {
		return tokens{}, err
	}
	event.TokenID, event.User = session.ID, identity.Claims{Subject: session.Subject, IdP: session.IdP, AuthTime: session.AuthTime}
	if err := s.checkRevocations(session); err != nil {
		return tokens{}, err
	}
	g, err := s.provider.refresh(ctx, session.Token)
	if err != nil {
		return tokens{}, err
	}
	user, err := s.sameUser(session, g.claims)
	if err != nil {
		return tokens{}, err
	}
	return s.issue(ctx, event, session, user, g)
}

func (s *SignOn) openSession(kind sealKind, sealed string) (session, error) {
	opened, err := unseal[session](s, kind, sealed)
	switch {
	case err != nil:
		return opened, err
	case s.provider == nil || opened.IdP != s.IdP():
		return opened, refused("the sign-in was at %.200q, which is not this gateway's provider", opened.IdP)
	case !s.member.Now().Before(s.end(opened)):
		return opened, refused("the sign-in is older than jwt_max_ttl_seconds")
	}
	return opened, nil
}

func (s *SignOn) checkRevocations(of session) error {
	list := s.member.Registry()
	if err := list.RevocationsCurrent(); err != nil {
		return err
	}
	if list.Revoked(registry.RevokedToken, of.ID) || list.UserRevoked(of.Subject, of.IdP, of.AuthTime) {
		return refused("the sign-in has been revoked")
	}
	return nil
}

func (s *SignOn) sameUser(of session, c claims) (*iam.User, error) {
	user, err := s.user(c, of.AuthTime)
	if err == nil && user.Claims.Subject != of.Subject {
		return nil, refused("the provider now names another user than the one who signed in")
	}
	return user, err
}

func (s *SignOn) issue(ctx context.Context, event *iam.SignInEvent, of session, user *iam.User, g grant) (tokens, error) {
	event.User, event.TokenID = user.Claims, of.ID
	attested, err := s.cfg.Authoriser.Attest(ctx, identityOf(user, sourceProviderToken, of.ID, time.Time{}), nil)
	if err != nil {
		return tokens{}, fmt.Errorf("resolve the user's roles: %w", err)
	}
	// Who the user is stays the provider's word, whatever the authoriser calls them.
	event.User.Roles, event.User.Workspace = attested.Roles, attested.Workspace

	now, out := s.member.Now(), tokens{Type: "Bearer", ends: s.end(of)}
	expires := now.Add(s.cfg.AccessTokenTTL)
	if exp := g.claims.date("exp"); s.cfg.DisableAccessTokens && !exp.IsZero() {
		expires = exp
	}
	if expires.After(out.ends) {
		expires = out.ends
	}
	out.ExpiresIn = int(expires.Sub(now) / time.Second)
	switch _, name := s.provider.names(); {
	case !s.cfg.DisableAccessTokens:
		out.Access, err = s.member.SignLogin(identity.Login{User: event.User, ID: of.ID, Provider: name, Expires: expires})
	case g.bearer == "":
		err = refused("the provider sends no ID token at a refresh, and access tokens are off")
	default:
		of.Token = g.bearer
		out.Access, err = seal(s.member, kindSession, of)
	}
	if err == nil && g.refresh != "" {
		of.Token = g.refresh
		out.Refresh, err = seal(s.member, kindRefresh, of)
	}
	if err == nil && max(len(out.Access), len(out.Refresh)) > maxCredentialBytes {
		err = errors.New("the provider's tokens are too long: have it send fewer groups")
	}
	return out, err
}
