package launch

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/trustmesh/trustmesh/gateway"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/local"
	"github.com/trustmesh/trustmesh/iam/remote"
	"github.com/trustmesh/trustmesh/iam/revocation"
	"github.com/trustmesh/trustmesh/iam/sso"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authz"
	"github.com/trustmesh/trustmesh/internal/meshfile"
)

func (p *part) startIAM(ctx context.Context) error {
	member, err := p.join(ctx)
	if err != nil {
		return err
	}
	authority, err := revocation.Open(ctx, member, p.IAM.Database)
	if err != nil {
		return err
	}
	p.onStop(func() { _ = authority.Close() }) // Every change was committed as it was made.
	regime := p.mesh.options.Regime
	if regime == nil {
		if regime, err = p.openLocal(ctx, member, authority); err != nil {
			return err
		}
	}
	stop, err := remote.Serve(ctx, member, authority.Around(regime))
	if err == nil {
		p.onStop(stop)
	}
	return err
}

func (p *part) openLocal(ctx context.Context, member *identity.Member, revoker iam.Revoker) (_ iam.Regime, err error) {
	longest := member.Settings().MaxTokenTTL
	cfg := local.Config{
		Database: p.IAM.Database, Namespace: member.Namespace().String(), FirstCaller: p.IAM.Bootstrap == meshfile.BootstrapFirstCaller,
		Revoker: revoker, LoginTTL: cmp.Or(p.IAM.LoginTTL.Duration(), min(time.Hour, longest)), Now: p.mesh.options.Now, Logger: p.log,
	}
	if cfg.LoginTTL > longest {
		return nil, ConfigError{errors.New("iam.login_ttl_seconds is above jwt_max_ttl_seconds, so a login could outlast its revocation: lower it")}
	}
	if !cfg.FirstCaller {
		if cfg.BootstrapToken, err = AdminKey(p.mesh.File); err != nil {
			return nil, err
		}
	}
	users, err := local.Open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	p.onStop(func() { _ = users.Close() }) // Every change was committed as it was made.
	return users, nil
}

// combineRegimes gives a gateway its regime and its single sign-on.
func (p *part) combineRegimes(ctx context.Context, member *identity.Member, cfg *gateway.Config) error {
	var parts iam.Parts
	if id := p.mesh.File.IAM(); id != "" {
		client, err := remote.Connect(ctx, member, id)
		if err != nil {
			return err
		}
		p.onStop(client.Close)
		parts.Manager = client
	}
	signIn := p.SSO(cmp.Or(cfg.PublicURL, p.url), p.mesh.File.Dir())
	// Each of the two needs the other, and neither is used before the gateway serves.
	later := &struct{ iam.Regime }{}
	signIn.Authoriser = later
	signIn.Audit = func(ctx context.Context, e iam.SignInEvent) error { return p.gateway.RecordSignIn(ctx, e) }
	signOn, err := sso.New(ctx, member, signIn)
	if errors.Is(err, sso.ErrConfig) {
		return ConfigError{err}
	} else if err != nil {
		return err
	}
	p.onStop(signOn.Close)
	authoriser, stop, err := p.Authoriser.Open(authz.Gateway{
		ID: p.ID, HomeIdP: signOn.IdP(), IAM: parts.Manager, Regimes: p.mesh.options.Regimes, Logger: p.log,
	})
	if err != nil {
		return ConfigError{err}
	}
	p.onStop(stop)
	parts.Authoriser, later.Regime = authoriser, authoriser

	// The provider comes last, so that it is shown nobody else's credential.
	parts.Authenticators = []iam.Regime{signOn.AccessTokens()}
	if parts.Manager != nil {
		parts.Authenticators = append(parts.Authenticators, parts.Manager)
	}
	if p.Authoriser.Type == authz.Custom && authoriser != parts.Manager {
		parts.Authenticators = append(parts.Authenticators, authoriser)
	}
	if cfg.LoginURL, cfg.RedirectURL = p.LoginURL, p.RedirectURL; signOn.IdP() != "" {
		parts.Authenticators, cfg.LoginURL = append(parts.Authenticators, signOn.ProviderTokens()), cmp.Or(p.LoginURL, "/api/v1/auth/login")
	} else if len(parts.Authenticators) == 1 && p.UseAuthorization {
		p.log.Warn("nobody can sign in here: add {type: iam, id: iam} to the components, or configure oidc")
	}
	cfg.Regime, cfg.SignOn = iam.Combine(parts), signOn
	return nil
}
