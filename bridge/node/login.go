package node

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/textfile"
)

// login is how a node that has joined gets its next Biscuit.
type login struct {
	Hub     string `json:"hub"`
	JWT     string `json:"jwt,omitzero"`
	JWTFile string `json:"jwt_file,omitzero"`

	RefreshToken string    `json:"refresh_token,omitzero"`
	RefreshAt    time.Time `json:"refresh_at,omitzero"`
	TokenURL     string    `json:"token_url,omitzero"`
	ClientID     string    `json:"client_id,omitzero"`
	ClientSecret string    `json:"client_secret,omitzero"`
}

// savedLogin reads the file each time, so that joining again needs no restart.
type savedLogin struct {
	folder folder
	now    func() time.Time
}

func openLogin(f folder, now func() time.Time) (TokenSource, error) {
	_, err := read[login](f, loginFile)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w: no node has joined from %s: run `trustmesh node join` first", ErrConfig, f)
	}
	return savedLogin{f, now}, err
}

func (s savedLogin) Enrol(ctx context.Context, peerID string) (Credential, error) {
	l, err := read[login](s.folder, loginFile)
	if err != nil {
		return Credential{}, err
	}
	var errRefresh error // The token in hand may still do.
	if l.RefreshToken != "" && !s.now().Before(l.RefreshAt) {
		if errRefresh = write(s.folder, loginFile, l); errRefresh == nil { // The token is not spent unless the next can be saved.
			errRefresh = l.refresh(ctx, s.now())
		}
		if errRefresh == nil {
			errRefresh = write(s.folder, loginFile, l)
		}
	}
	credential, err := l.register(ctx, peerID)
	if err != nil {
		return Credential{}, errors.Join(err, errRefresh)
	}
	return credential, nil
}

func (l *login) client() oauth2.Config {
	return oauth2.Config{ClientID: l.ClientID, ClientSecret: l.ClientSecret, Endpoint: oauth2.Endpoint{TokenURL: l.TokenURL, AuthStyle: oauth2.AuthStyleInParams}}
}

func (l *login) refresh(ctx context.Context, now time.Time) error {
	client := l.client()
	token, err := client.TokenSource(oidc.ClientContext(ctx, httpClient()), &oauth2.Token{RefreshToken: l.RefreshToken}).Token()
	if err != nil {
		return fmt.Errorf("refresh the login: %w", withoutBody(err))
	}
	return l.take(token, now)
}

func (l *login) take(token *oauth2.Token, now time.Time) error {
	idToken, _ := token.Extra("id_token").(string)
	var claims jwt.RegisteredClaims // The hub verifies them.
	if _, _, err := jwt.NewParser().ParseUnverified(idToken, &claims); err != nil || claims.ExpiresAt == nil {
		return errors.New("the identity provider sent no ID token with an expiry")
	}
	l.JWT, l.RefreshToken = idToken, cmp.Or(token.RefreshToken, l.RefreshToken)
	l.RefreshAt = now.Add(claims.ExpiresAt.Sub(now) / 3) // Before the node's first renewal, at a half.
	return nil
}

// withoutBody drops an identity provider's reply, which may repeat a secret.
func withoutBody(err error) error {
	if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return fmt.Errorf("the identity provider answered %d %.60q", refused.Response.StatusCode, refused.ErrorCode)
	}
	return err
}

func (l *login) register(ctx context.Context, peerID string) (Credential, error) {
	request := wire.EnrolRequest{JWT: l.JWT, Peer: peerID}
	if l.JWTFile != "" {
		text, err := textfile.Read(l.JWTFile, maxJWTBytes)
		if err != nil {
			return Credential{}, err
		}
		request.JWT = strings.TrimSpace(text)
	}
	var reply wire.EnrolResponse
	switch err := l.ask(ctx, "/register", wire.Marshal(&request), &reply); {
	case reply.Error != "":
		return Credential{}, fmt.Errorf("the hub refused the login (%.400s): mend that, or run `trustmesh node join` again", reply.Error)
	case err != nil:
		return Credential{}, err
	case len(reply.Biscuit) == 0:
		return Credential{}, errors.New("the hub sent no token: check its URL")
	}
	return Credential{Token: reply.Biscuit, Expires: time.Unix(reply.Expiration, 0), HubAddresses: reply.Addresses}, nil
}

func httpClient() *http.Client {
	return &http.Client{
		Timeout: enrolTimeout, CheckRedirect: a2ahttp.NoRedirects,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true},
	}
}

// ask posts a body to the hub or, without one, gets. It reads a refusal's reply too.
func (l *login) ask(ctx context.Context, path string, body []byte, reply wire.Message) error {
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, method, l.Hub+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", wire.ContentType)
	response, err := httpClient().Do(request)
	if err != nil {
		return fmt.Errorf("the hub does not answer: %w", err)
	}
	defer func() { _ = response.Body.Close() }()
	data, err := io.ReadAll(io.LimitReader(response.Body, maxHubReplyBytes))
	if err != nil {
		return fmt.Errorf("read the hub's answer: %w", err)
	}
	if response.Header.Get("Content-Type") != wire.ContentType || wire.Unmarshal(data, reply) != nil || response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %d, and not as a hub does: check the URL", request.URL, response.StatusCode)
	}
	return nil
}
