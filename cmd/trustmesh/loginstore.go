package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/textfile"
	"github.com/trustmesh/trustmesh/internal/versioned"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

const (
	savedLoginVersion  = 1
	maxSavedLoginBytes = 128 << 10
	// refreshAhead keeps a token from expiring on its way to the gateway.
	refreshAhead = 30 * time.Second
	lockPoll     = 20 * time.Millisecond
)

var errSignInOver = errors.New("the saved sign-in has expired or been revoked")

// savedLogin is one gateway's file. Fields may be added; a change that an older
// reader must not skip needs a new version.
type savedLogin struct {
	Version      int       `json:"version"`
	Gateway      string    `json:"gateway"`
	AccessToken  string    `json:"access_token"`
	RefreshToken string    `json:"refresh_token,omitzero"`
	Expires      time.Time `json:"expires"`
}

// loginFile is where the credential for one gateway, and no other, is kept.
type loginFile struct{ gateway, path string }

func (g gatewayFlags) loginFile() (loginFile, error) {
	u, err := weburl.Parse(g.gateway)
	if err != nil {
		return loginFile{}, usagef("--gateway must look like http://127.0.0.1:8080")
	}
	dir, err := os.UserConfigDir()
	if err != nil {
		return loginFile{}, usagef("there is no credential in %s, and no folder for a saved one: %w", apiKeyVariable, err)
	}
	gateway := weburl.Origin(u) + strings.TrimRight(u.EscapedPath(), "/")
	name := fmt.Sprintf("%.16x.json", sha256.Sum256([]byte(gateway)))
	return loginFile{gateway, filepath.Join(dir, "trustmesh", "logins", name)}, nil
}

func (f loginFile) read() (login savedLogin, err error) {
	text, err := textfile.Read(f.path, maxSavedLoginBytes)
	if err != nil {
		return login, err
	}
	if err := versioned.CheckJSON(f.path, []byte(text), "version", savedLoginVersion); err != nil {
		return login, usagef("%w, or run `trustmesh login` again", err)
	}
	if strictjson.Unmarshal([]byte(text), &login) != nil || login.Version != savedLoginVersion || login.Gateway != f.gateway || login.AccessToken == "" {
		return login, usagef("%s is damaged: run `trustmesh login --gateway %s` again", f.path, f.gateway)
	}
	return login, nil
}

func (f loginFile) write(login savedLogin) error {
	login.Version, login.Gateway = savedLoginVersion, f.gateway
	data, err := strictjson.Marshal(login)
	if err != nil {
		return err
	}
	return statefile.Write(f.path, append(data, '\n'))
}

// savedCredential returns what `trustmesh login` saved, refreshed if it is due.
func (g gatewayFlags) savedCredential(ctx context.Context) (string, error) {
	file, err := g.loginFile()
	if err != nil {
		return "", err
	}
	login, err := file.read()
	if err == nil && login.due() {
		login, err = g.refreshSaved(ctx, file)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", usagef("there is no credential: run `export TRUSTMESH_API_KEY=$(cat .trustmesh/admin-api-key)`, or `trustmesh login --gateway %s`", file.gateway)
	case errors.Is(err, errSignInOver):
		return "", fmt.Errorf("%w: run `trustmesh login --gateway %s`", err, file.gateway)
	}
	return login.AccessToken, err
}

func (l savedLogin) due() bool { return time.Until(l.Expires) < refreshAhead }

// refreshSaved takes turns with other commands, since a provider may end a sign-in
// whose refresh token is used twice.
func (g gatewayFlags) refreshSaved(ctx context.Context, file loginFile) (savedLogin, error) {
	lock := flock.New(file.path + ".lock")
	if _, err := lock.TryLockContext(ctx, lockPoll); err != nil {
		return savedLogin{}, fmt.Errorf("lock the saved sign-in: %w", err)
	}
	defer func() { _ = lock.Unlock() }() // The lock ends with the process anyway.
	login, err := file.read()
	if err != nil || !login.due() {
		return login, err
	}
	err = errSignInOver
	if login.RefreshToken != "" {
		var fresh savedLogin
		if err = file.write(login); err == nil { // The token is not spent unless the next can be saved.
			fresh, err = g.obtainTokens(ctx, tokenRequest{RefreshToken: login.RefreshToken})
		}
		if err == nil {
			return fresh, file.write(fresh)
		}
	}
	switch {
	case time.Now().Before(login.Expires):
		return login, nil // The gateway will say whether it is still good.
	case hasStatus(err, http.StatusUnauthorized):
		return login, errSignInOver
	}
	return login, err
}

type tokenRequest struct {
	RefreshToken string `json:"refresh_token,omitzero"`
	Code         string `json:"code,omitzero"`
	Verifier     string `json:"code_verifier,omitzero"`
}

func (g gatewayFlags) obtainTokens(ctx context.Context, request tokenRequest) (savedLogin, error) {
	tokens, err := postAnonymously[struct {
		Access    string `json:"access_token"`
		Refresh   string `json:"refresh_token"`
		ExpiresIn int32  `json:"expires_in"`
	}](ctx, g, "/api/v1/auth/refresh", request)
	switch {
	case hasStatus(err, http.StatusServiceUnavailable):
		err = errors.New("unavailable (503): the gateway got no answer from its identity provider or IAM service, and its log says which")
	case err == nil && tokens.Access == "":
		err = errors.New("the gateway's answer holds no access token")
	}
	return savedLogin{
		AccessToken: tokens.Access, RefreshToken: tokens.Refresh, Expires: time.Now().Add(time.Duration(tokens.ExpiresIn) * time.Second),
	}, err
}

func postAnonymously[Answer, Request any](ctx context.Context, g gatewayFlags, path string, request Request) (answer Answer, err error) {
	body, err := strictjson.Marshal(request)
	if err == nil {
		body, err = g.callWith(ctx, "", http.MethodPost, path, body)
	}
	if err == nil {
		err = strictjson.Unmarshal(body, &answer)
	}
	return answer, err
}
