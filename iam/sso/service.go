package sso

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// serviceProvider speaks to a Solace Agent Mesh OAuth2 service, whose protocol
// has no state, nonce or PKCE.
type serviceProvider struct {
	OAuth2Service
	callback string
	client   *http.Client
}

type serviceRequest struct {
	Code         string `json:"code,omitzero"`
	RefreshToken string `json:"refresh_token,omitzero"`
	Provider     string `json:"provider"`
	RedirectURI  string `json:"redirect_uri,omitzero"`
}

func newServiceProvider(cfg OAuth2Service, callback string, client *http.Client) *serviceProvider {
	cfg.URL, cfg.Provider = strings.TrimRight(cfg.URL, "/"), cmp.Or(cfg.Provider, "generic")
	return &serviceProvider{cfg, callback, client}
}

func (p *serviceProvider) names() (idp, name string) {
	return p.URL + "/" + url.PathEscape(p.Provider), p.Provider
}

func (p *serviceProvider) loginURL(context.Context, pending) (string, error) {
	return p.URL + "/login?" + url.Values{"provider": {p.Provider}, "redirect_uri": {p.callback}}.Encode(), nil
}

func (p *serviceProvider) exchange(ctx context.Context, code, _, _ string) (grant, error) {
	return p.obtain(ctx, "/exchange-code", serviceRequest{Code: code, Provider: p.Provider, RedirectURI: p.callback})
}

func (p *serviceProvider) refresh(ctx context.Context, refreshToken string) (grant, error) {
	g, err := p.obtain(ctx, "/refresh_token", serviceRequest{RefreshToken: refreshToken, Provider: p.Provider})
	g.refresh = cmp.Or(g.refresh, refreshToken)
	return g, err
}

func (p *serviceProvider) obtain(ctx context.Context, path string, request serviceRequest) (grant, error) {
	body, err := p.call(ctx, path, "", &request)
	if err != nil {
		return grant{}, err
	}
	var answer struct {
		AccessToken  string `json:"access_token"`
		RefreshToken string `json:"refresh_token"`
	}
	if strictjson.Unmarshal(body, &answer) != nil || !isBearerToken(answer.AccessToken) {
		return grant{}, fmt.Errorf("the OAuth2 service's answer at %s holds no access token", path)
	}
	c, err := p.describe(ctx, answer.AccessToken)
	return grant{claims: c, bearer: answer.AccessToken, refresh: answer.RefreshToken}, err
}

func (p *serviceProvider) verify(ctx context.Context, token string, _ bool) (claims, error) {
	if !isBearerToken(token) {
		return nil, refused("the credential has characters that no bearer token has")
	}
	if _, err := p.call(ctx, "/is_token_valid", token, &serviceRequest{Provider: p.Provider}); err != nil {
		return nil, err
	}
	return p.describe(ctx, token)
}

// describe is for a token that the service has vouched for, whose own dates can
// therefore be believed.
func (p *serviceProvider) describe(ctx context.Context, token string) (claims, error) {
	body, err := p.call(ctx, "/user_info?"+url.Values{"provider": {p.Provider}}.Encode(), token, nil)
	if err != nil {
		return nil, err
	}
	var info claims
	if err := strictjson.Unmarshal(body, &info); err != nil || info == nil {
		return nil, errors.New("the OAuth2 service's user_info is not a JSON object")
	}
	inner, _ := peek(token) // An opaque token has none.
	for _, name := range []string{"iat", "exp", "jti"} {
		if value, ok := inner[name]; ok {
			info[name] = value
		}
	}
	return info, nil
}

// call posts a request, or gets if there is none.
func (p *serviceProvider) call(ctx context.Context, path, token string, message *serviceRequest) (body []byte, err error) {
	method := http.MethodGet
	if message != nil {
		method = http.MethodPost
		if body, err = strictjson.Marshal(message); err != nil {
			return nil, err
		}
	}
	request, err := http.NewRequestWithContext(ctx, method, p.URL+path, bytes.NewReader(body)) //nolint:gosec // The address is configured.
	if err != nil {
		return nil, err
	}
	if message != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	body, err = ask(p.client, request)
	if status, ok := errors.AsType[*statusError](err); ok && saysNo(status.status) {
		return nil, refused("%w", err)
	}
	return body, err
}

// isBearerToken is true of what both a header and a cookie can hold.
func isBearerToken(token string) bool {
	return token != "" && !strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`",;\`, r) })
}
