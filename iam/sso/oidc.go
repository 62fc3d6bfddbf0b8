package sso

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

const tenantPlaceholder = "{tenantid}"

var errNoTenant = errors.New("the issuer holds " + tenantPlaceholder + ", which would let in every tenant: " +
	"configure the issuer of one concrete tenant, with its id in place of common or organizations")

type oidcProvider struct {
	OIDC
	callback  string
	client    *http.Client
	member    *identity.Member
	discovery fetched[discovery]
	keys      fetched[keySet]
}

type discovery struct {
	Authorization string   `json:"authorization_endpoint"`
	Token         string   `json:"token_endpoint"`
	UserInfo      string   `json:"userinfo_endpoint"`
	Keys          string   `json:"jwks_uri"`
	AuthMethods   []string `json:"token_endpoint_auth_methods_supported"`
}

func newOIDCProvider(cfg OIDC, callback string, client *http.Client, member *identity.Member) *oidcProvider {
	if len(cfg.Audiences) == 0 {
		cfg.Audiences = []string{cfg.ClientID}
	}
	if len(cfg.Scopes) == 0 {
		cfg.Scopes = []string{"profile", "email"}
	}
	if !slices.Contains(cfg.Scopes, oidc.ScopeOpenID) {
		cfg.Scopes = append([]string{oidc.ScopeOpenID}, cfg.Scopes...)
	}
	p := &oidcProvider{OIDC: cfg, callback: callback, client: client, member: member}
	p.discovery.fetch, p.discovery.now = p.discover, member.Now
	p.keys.fetch, p.keys.now = p.fetchKeys, member.Now
	return p
}

func (p *oidcProvider) names() (idp, name string) { return p.Issuer, "oidc" }

func (p *oidcProvider) discover(ctx context.Context) (d discovery, err error) {
	found, err := oidc.NewProvider(oidc.ClientContext(ctx, p.client), p.Issuer)
	switch mismatch, ok := errors.AsType[*oidc.IssuerMismatchError](err); {
	case ok && strings.Contains(mismatch.Discovered, tenantPlaceholder):
		return d, fmt.Errorf("%w: the provider announces %.200q: %w", ErrConfig, mismatch.Discovered, errNoTenant)
	case ok:
		return d, fmt.Errorf("%w: the issuer is configured as %q, and the provider announces %.200q: make them the same, character for character",
			ErrConfig, p.Issuer, mismatch.Discovered)
	case err == nil:
		err = found.Claims(&d)
	}
	if err != nil {
		return d, fmt.Errorf("read the discovery document of %s: %.300q", p.Issuer, err.Error())
	}
	for _, endpoint := range []string{d.Keys, cmp.Or(d.Authorization, d.Keys), cmp.Or(d.Token, d.Keys), cmp.Or(d.UserInfo, d.Keys)} {
		if !weburl.IsProtected(endpoint) {
			return d, fmt.Errorf("%w: %s must announce a jwks_uri, and only https endpoints; it announces %.200q", ErrConfig, p.Issuer, endpoint)
		}
	}
	return d, nil
}

func (p *oidcProvider) oauth(ctx context.Context) (*oauth2.Config, error) {
	d, err := p.discovery.get(ctx, nil)
	if err != nil {
		return nil, err
	}
	if d.Authorization == "" || d.Token == "" {
		return nil, fmt.Errorf("%s announces no endpoints for signing in: only its bearer tokens can be used", p.Issuer)
	}
	// Left to guess, oauth2 would send a refused code a second time.
	style := oauth2.AuthStyleInHeader
	if p.ClientSecret == "" || len(d.AuthMethods) > 0 && !slices.Contains(d.AuthMethods, "client_secret_basic") {
		style = oauth2.AuthStyleInParams
	}
	return &oauth2.Config{
		ClientID: p.ClientID, ClientSecret: p.ClientSecret, RedirectURL: p.callback, Scopes: p.Scopes,
		Endpoint: oauth2.Endpoint{AuthURL: d.Authorization, TokenURL: d.Token, AuthStyle: style},
	}, nil
}

func (p *oidcProvider) loginURL(ctx context.Context, started pending) (string, error) {
	config, err := p.oauth(ctx)
	if err != nil {
		return "", err
	}
	return config.AuthCodeURL(started.State, oidc.Nonce(started.Nonce),
		oauth2.SetAuthURLParam("code_challenge", started.Challenge), oauth2.SetAuthURLParam("code_challenge_method", "S256")), nil
}

func (p *oidcProvider) exchange(ctx context.Context, code, verifier, nonce string) (grant, error) {
	config, err := p.oauth(ctx)
	if err != nil {
		return grant{}, err
	}
	token, err := config.Exchange(oidc.ClientContext(ctx, p.client), code, oauth2.VerifierOption(verifier))
	if err != nil {
		return grant{}, tokenError(err)
	}
	g, err := p.readIDToken(ctx, token)
	switch {
	case err != nil:
		return g, err
	case g.bearer == "":
		return g, refused("the provider sent no ID token: let the client use the scope openid")
	case text(g.claims["nonce"]) != nonce:
		return g, refused("the ID token's nonce is not that of this sign-in")
	}
	return p.withUserInfo(ctx, g, token.AccessToken)
}

func (p *oidcProvider) refresh(ctx context.Context, refreshToken string) (grant, error) {
	config, err := p.oauth(ctx)
	if err != nil {
		return grant{}, err
	}
	token, err := config.TokenSource(oidc.ClientContext(ctx, p.client), &oauth2.Token{RefreshToken: refreshToken}).Token()
	if err != nil {
		return grant{}, tokenError(err)
	}
	g, err := p.readIDToken(ctx, token)
	if err != nil {
		return g, err
	}
	return p.withUserInfo(ctx, g, token.AccessToken)
}

// tokenError leaves out the provider's own words, which may quote a code or a token.
func tokenError(err error) error {
	switch answer, ok := errors.AsType[*oauth2.RetrieveError](err); {
	case !ok:
		return fmt.Errorf("ask the provider for tokens: %w", err)
	case answer.ErrorCode == "invalid_client":
		return errors.New("the provider does not accept this gateway (invalid_client): check client_id and client_secret")
	case saysNo(answer.Response.StatusCode):
		return refused("the provider refused the code or refresh token: %.40q", answer.ErrorCode)
	default:
		return &statusError{"its token endpoint", answer.Response.StatusCode}
	}
}

func (p *oidcProvider) readIDToken(ctx context.Context, token *oauth2.Token) (g grant, err error) {
	g.refresh = token.RefreshToken
	if g.bearer, _ = token.Extra("id_token").(string); g.bearer != "" {
		g.claims, err = p.verify(ctx, g.bearer, true)
	}
	return g, err
}

// withUserInfo is needed because many providers put little but sub in an ID token.
func (p *oidcProvider) withUserInfo(ctx context.Context, g grant, accessToken string) (grant, error) {
	d, err := p.discovery.get(ctx, nil)
	if err != nil || d.UserInfo == "" {
		return g, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, d.UserInfo, nil)
	if err != nil {
		return g, err
	}
	request.Header.Set("Authorization", "Bearer "+accessToken)
	body, err := ask(p.client, request)
	if status, ok := errors.AsType[*statusError](err); ok && saysNo(status.status) && g.claims != nil {
		return g, nil // An access token made for an API is not good at userinfo.
	} else if err != nil {
		return g, err
	}
	var info claims
	if strings.Count(string(body), ".") == 2 && !strings.Contains(string(body), "{") {
		info, err = peek(strings.TrimSpace(string(body))) // Signed, but it came straight from the provider.
	} else {
		err = strictjson.Unmarshal(body, &info)
	}
	switch {
	case err != nil:
		return g, fmt.Errorf("the provider's userinfo: %w", err)
	case g.claims != nil && text(info["sub"]) != text(g.claims["sub"]):
		return g, refused("the provider's userinfo is about another sub than its ID token")
	}
	g.claims = g.claims.over(info)
	return g, nil
}

// verify does not use go-oidc's verifier, which knows one audience and one clock
// tolerance, reports a provider that is down as a bad token, and refuses a token
// with _claim_names alone.
func (p *oidcProvider) verify(ctx context.Context, token string, own bool) (claims, error) {
	c, err := peek(token)
	if err != nil {
		return nil, refused("no token of %s: %w", p.Issuer, err)
	}
	audiences := p.Audiences
	if own {
		audiences = []string{p.ClientID}
	}
	// These come before the signature, so that others' tokens cause no fetch.
	now, skew, named := p.member.Now(), p.member.Settings().ClockSkew, list(c["aud"])
	switch party := text(c["azp"]); {
	case text(c["iss"]) != p.Issuer:
		return nil, refused("the token's issuer is %.200q, not %q", text(c["iss"]), p.Issuer)
	case !slices.ContainsFunc(named, func(a string) bool { return slices.Contains(audiences, a) }):
		return nil, refused("the token's audience is %.200q, and one of %q is expected", strings.Join(named, " "), audiences)
	case own && party != "" && party != p.ClientID:
		return nil, refused("the ID token was issued to the client %.100q", party)
	case c["events"] != nil:
		return nil, refused("the token reports an event, such as a logout, and is no credential")
	case !now.Before(c.date("exp").Add(skew)):
		return nil, refused("the token has expired, or has no exp")
	case c.date("nbf").After(now.Add(skew)) || c.date("iat").After(now.Add(skew)):
		return nil, refused("the token is not valid yet: set both clocks right")
	}
	return c, p.checkSignature(ctx, token)
}
