package sso

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

// Config sets up single sign-on. With neither OIDC nor OAuth2Service, a gateway
// signs nobody in, and only checks the access tokens of other gateways.
type Config struct {
	OIDC          *OIDC
	OAuth2Service *OAuth2Service

	// CallbackURI is where browsers reach [SignOn.Callback]. A provider needs it.
	CallbackURI string
	// RedirectTargets are the URLs and paths to which a browser may be sent once
	// signed in. The first is the default; with none it is "/".
	RedirectTargets []string

	// DisableAccessTokens has the gateway mint and accept none. Every credential
	// then goes to the provider.
	DisableAccessTokens bool
	// AccessTokenTTL is one hour by default.
	AccessTokenTTL time.Duration

	// Authoriser resolves a user's roles at sign-in and refresh. A provider needs it.
	Authoriser iam.Regime
	// Audit, if set, is told of each sign-in and refresh before the client is, and
	// of each failure. If it fails, so does the sign-in.
	Audit func(context.Context, iam.SignInEvent) error
}

// OIDC is an OpenID Connect provider.
type OIDC struct {
	// Issuer must be exactly what the provider announces.
	Issuer       string
	ClientID     string
	ClientSecret string // empty for a public client
	// Audiences are those of which a bearer token must name one. The default is ClientID.
	Audiences []string
	// Scopes are asked for beside openid. The default is profile and email.
	Scopes []string
	// CAFile holds the PEM certificates to trust in place of the system's.
	CAFile string
	Claims ClaimNames
}

// ClaimNames say where a provider puts things. Each is the name of a claim or,
// if no claim has that name, a path such as realm_access.roles.
type ClaimNames struct {
	Groups string // default "groups"
	Roles  string // by default no role is taken from the provider
}

// OAuth2Service is a Solace Agent Mesh OAuth2 service.
type OAuth2Service struct {
	URL      string
	Provider string // default "generic"
}

// ErrConfig marks an error of [New] that only a change of configuration mends.
var ErrConfig = errors.New("single sign-on is misconfigured")

// Check reports a provider or an address that cannot work. It makes no network call.
func (c Config) Check() error {
	switch {
	case c.OIDC != nil && c.OAuth2Service != nil:
		return errors.New("both an OIDC provider and an OAuth2 service are set: keep one")
	case c.AccessTokenTTL < 0:
		return errors.New("the access token's lifetime is negative")
	case c.OIDC != nil:
		if err := c.OIDC.check(); err != nil {
			return err
		}
	case c.OAuth2Service != nil:
		if _, err := weburl.Parse(c.OAuth2Service.URL); err != nil {
			return fmt.Errorf("the OAuth2 service's URL: %w", err)
		}
	}
	if _, err := weburl.Parse(c.CallbackURI); c.CallbackURI != "" && err != nil {
		return fmt.Errorf("the callback URI: %w", err)
	}
	for _, target := range c.RedirectTargets {
		if !isTarget(target) {
			return fmt.Errorf("the redirect target %.100q must be an http or https URL, or a path such as /console", target)
		}
	}
	return nil
}

func (o *OIDC) check() error {
	if strings.Contains(o.Issuer, tenantPlaceholder) {
		return errNoTenant
	}
	if _, err := weburl.Parse(o.Issuer); err != nil {
		return fmt.Errorf("the issuer: %w", err)
	}
	if !weburl.IsProtected(o.Issuer) {
		return errors.New("the issuer must use https unless it is on loopback, since its keys decide who anyone is")
	}
	if o.ClientID == "" {
		return errors.New("the OIDC provider needs a client id")
	}
	return nil
}

func isTarget(target string) bool {
	u, err := url.Parse(target)
	switch {
	case err != nil || u.User != nil || strings.Contains(target, `\`):
		return false
	case u.Scheme == "":
		return strings.HasPrefix(target, "/") && !strings.HasPrefix(target, "//")
	}
	return (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}
