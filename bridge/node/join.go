package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

// JoinConfig says how a node enrols. It needs Dir, HubURL, and one of JWT,
// JWTFile and SignIn.
type JoinConfig struct {
	// Dir is the node's state folder.
	Dir    string
	HubURL string

	// JWT is an OIDC token. The node's Biscuit cannot outlive it.
	JWT string
	// JWTFile holds an OIDC token, and is read again at each renewal.
	JWTFile string
	// SignIn takes the user through the authorisation code flow of an OAuth
	// client, to which it adds a redirect URL. A refresh token is kept for renewals.
	SignIn func(ctx context.Context, client oauth2.Config) (*oauth2.Token, error)
	// Issuer is where SignIn goes. The default is the hub's first.
	Issuer string
	// ClientSecret is for issuers that demand one of a native client.
	ClientSecret string
}

// Join enrols a node and saves its login, and returns its peer id and token. The
// peer id stays the same when a node joins again, which it may do while it runs.
func Join(ctx context.Context, config JoinConfig) (peerID string, _ Credential, err error) {
	saved := login{Hub: strings.TrimSuffix(config.HubURL, "/"), JWT: strings.TrimSpace(config.JWT)}
	if err := config.validate(); err != nil {
		return "", Credential{}, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	f, err := openFolder(config.Dir)
	if err != nil {
		return "", Credential{}, err
	}
	key, err := f.key()
	if err != nil {
		return "", Credential{}, err
	}
	if peerID, err = p2p.IDOf(key); err != nil {
		return "", Credential{}, err
	}
	switch {
	case config.JWTFile != "":
		saved.JWTFile, err = filepath.Abs(config.JWTFile)
	case saved.JWT == "":
		err = saved.signIn(ctx, config)
	}
	if err != nil {
		return "", Credential{}, err
	}
	credential, err := saved.register(ctx, peerID)
	if err != nil {
		return "", Credential{}, err
	}
	return peerID, credential, errors.Join(write(f, loginFile, saved), write(f, credentialFile, credential))
}

func (c JoinConfig) validate() error {
	switch _, err := weburl.Parse(c.HubURL); {
	case err != nil:
		return fmt.Errorf("the hub's URL: %w", err)
	case !weburl.IsProtected(c.HubURL):
		return errors.New("the hub's URL must use https, unless it is on loopback: the node sends its login there, and trusts the answer")
	case c.JWT != "" && c.JWTFile != "":
		return errors.New("give a JWT or a file with one, not both")
	case strings.TrimSpace(c.JWT) == "" && c.JWTFile == "" && c.SignIn == nil:
		return errors.New("it needs a JWT, a file with one, or a way to sign in")
	}
	return nil
}

func (l *login) signIn(ctx context.Context, config JoinConfig) error {
	var info wire.Info
	if err := l.ask(ctx, "/info", nil, &info); err != nil {
		return err
	}
	issuer := cmp.Or(config.Issuer, info.Issuer)
	if info.ClientID == "" || !weburl.IsProtected(issuer) {
		return errors.New("signing in needs a hub with a client id and an https issuer: join with a JWT instead")
	}
	ctx = oidc.ClientContext(ctx, httpClient())
	provider, err := oidc.NewProvider(ctx, issuer)
	if err != nil {
		return fmt.Errorf("read the discovery document of %.120q: %w", issuer, err)
	}
	var offers struct {
		Scopes []string `json:"scopes_supported"`
	}
	endpoint := provider.Endpoint()
	if provider.Claims(&offers) != nil || !weburl.IsProtected(endpoint.AuthURL) || !weburl.IsProtected(endpoint.TokenURL) {
		return fmt.Errorf("%.120q must announce https endpoints for signing in", issuer)
	}
	l.ClientID, l.ClientSecret, l.TokenURL = info.ClientID, config.ClientSecret, endpoint.TokenURL
	client := l.client()
	client.Endpoint.AuthURL, client.Scopes = endpoint.AuthURL, []string{oidc.ScopeOpenID, "email"}
	for _, scope := range []string{"profile", "groups", oidc.ScopeOfflineAccess} { // Some issuers refuse a scope that they lack.
		if slices.Contains(offers.Scopes, scope) {
			client.Scopes = append(client.Scopes, scope)
		}
	}
	token, err := config.SignIn(ctx, client)
	if err != nil {
		return withoutBody(err)
	}
	return l.take(token, time.Now())
}
