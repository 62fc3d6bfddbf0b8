// Package sso signs users in at an OpenID Connect provider or at a Solace Agent
// Mesh OAuth2 service, and gives them an access token that any gateway of the
// mesh checks with no network call.
//
// Start with [New]. Mount the handlers of its [SignOn], and put its two
// authenticators in an [iam.Combine].
//
// Nothing is stored. What a sign-in must remember travels with the client under
// the gateway's signature, so any replica can take the next step.
package sso

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

// SignOn is one gateway's single sign-on. It is safe for concurrent use.
type SignOn struct {
	cfg      Config
	member   *identity.Member
	log      *zap.Logger
	client   *http.Client
	provider provider // nil if there is none
	origins  *http.CrossOriginProtection
	secure   bool // whether browsers reach the gateway by https
	authPath string
	started  time.Time
}

// provider is where users sign in. Its errors wrap [iam.ErrAuthFailure] if it
// said no; any other means that it could not say.
type provider interface {
	// names returns the idp and the provider claim of its users.
	names() (idp, name string)
	// loginURL is where a browser goes to sign in.
	loginURL(ctx context.Context, p pending) (string, error)
	exchange(ctx context.Context, code, verifier, nonce string) (grant, error)
	refresh(ctx context.Context, refreshToken string) (grant, error)
	// verify checks a bearer token; own says that it is a grant's.
	verify(ctx context.Context, token string, own bool) (claims, error)
}

// grant is what a provider gives for a code or a refresh token.
type grant struct {
	claims  claims
	bearer  string // passes verify; may be empty
	refresh string // may be empty
}

// New returns a gateway's single sign-on. It asks an OIDC provider for its
// discovery document, within ctx: a provider that is down is asked again when it
// is needed, and one that announces another issuer is an [ErrConfig].
func New(ctx context.Context, member *identity.Member, cfg Config) (*SignOn, error) {
	s, err := configure(member, cfg)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	if p, ok := s.provider.(*oidcProvider); ok {
		if _, err := p.discovery.get(ctx, nil); errors.Is(err, ErrConfig) {
			s.Close()
			return nil, err
		} else if err != nil {
			s.log.Warn("the identity provider does not answer, so nobody can sign in until it does; access tokens still work", zap.Error(err))
		}
	}
	return s, nil
}

func configure(member *identity.Member, cfg Config) (*SignOn, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	longest := member.Settings().MaxTokenTTL
	if cfg.AccessTokenTTL > longest {
		return nil, fmt.Errorf("the access token's lifetime, %s, is above jwt_max_ttl_seconds, %s: lower one or raise the other", cfg.AccessTokenTTL, longest)
	}
	cfg.AccessTokenTTL = cmp.Or(cfg.AccessTokenTTL, defaultAccessTokenTTL)
	// With trust off there is no key to check one by.
	cfg.DisableAccessTokens = cfg.DisableAccessTokens || member.Settings().Disabled
	if cfg.RedirectTargets = slices.Clone(cfg.RedirectTargets); len(cfg.RedirectTargets) == 0 {
		cfg.RedirectTargets = []string{"/"}
	}
	s := &SignOn{cfg: cfg, member: member, log: member.Logger(), started: member.Now(), origins: http.NewCrossOriginProtection()}
	if err := s.readAddresses(); err != nil {
		return nil, err
	}
	if cfg.OIDC == nil && cfg.OAuth2Service == nil {
		return s, nil
	}
	if cfg.CallbackURI == "" || cfg.Authoriser == nil {
		return nil, errors.New("a provider needs a callback URI and an authoriser")
	}
	var err error
	if cfg.OIDC != nil {
		s.client, err = newClient(cfg.OIDC.CAFile)
		s.provider = newOIDCProvider(*cfg.OIDC, cfg.CallbackURI, s.client, member)
		return s, err
	}
	if !weburl.IsProtected(cfg.OAuth2Service.URL) {
		s.log.Warn("the OAuth2 service is reached without https: whoever can alter that traffic can sign in as anyone")
	}
	s.client, err = newClient("")
	s.provider = newServiceProvider(*cfg.OAuth2Service, cfg.CallbackURI, s.client)
	return s, err
}

// readAddresses takes the cookies' attributes from the callback, which shows the
// gateway as browsers see it, whatever proxy stands between.
func (s *SignOn) readAddresses() error {
	s.authPath = "/"
	for _, address := range append([]string{s.cfg.CallbackURI}, s.cfg.RedirectTargets...) {
		u, err := url.Parse(address)
		if err != nil || u.Host == "" {
			continue // It is a path on the gateway itself.
		}
		if address == s.cfg.CallbackURI {
			s.secure, s.authPath = u.Scheme == "https", u.JoinPath("/..").EscapedPath()
		}
		if err := s.origins.AddTrustedOrigin(weburl.Origin(u)); err != nil {
			return err
		}
	}
	return nil
}

// IdP is the idp claim of the users who sign in here, or "" with no provider: the
// issuer, or the OAuth2 service's URL, "/" and the provider's name.
func (s *SignOn) IdP() string { //nolint:revive // Identity provider is spelled IdP.
	if s.provider == nil {
		return ""
	}
	idp, _ := s.provider.names()
	return idp
}

// AccessTokens returns the authenticator for what any gateway of the mesh gave
// out at a sign-in. It goes first, since it keeps those from all others.
func (s *SignOn) AccessTokens() iam.Regime { return &authenticator{iam.DenyAll(), s.checkOwnToken} }

// ProviderTokens returns the authenticator for the provider's own tokens. It goes
// last, so that no other's credential is shown to the provider.
func (s *SignOn) ProviderTokens() iam.Regime {
	return &authenticator{iam.DenyAll(), s.checkProviderToken}
}

// Close drops idle connections to the provider.
func (s *SignOn) Close() {
	if s.client != nil {
		s.client.CloseIdleConnections()
	}
}

func refused(format string, args ...any) error {
	return fmt.Errorf("%w: %w", iam.ErrAuthFailure, fmt.Errorf(format, args...))
}
