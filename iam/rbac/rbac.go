// Package rbac is the authoriser of type "default_rbac". One file gives roles their
// scopes, another gives users their roles, and both are reloaded when they change.
//
// Start with [Open], and give the result to [iam.Combine] with an authenticator.
// docs/authorisation.md describes the files.
package rbac

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authoriser"
	"github.com/trustmesh/trustmesh/internal/reload"
)

// Config says where roles come from. RolesFile and HomeIdP are required.
type Config struct {
	RolesFile string
	UsersFile string
	// DefaultRoles go to a user who has no entry and no other role.
	DefaultRoles []string
	// ClaimKey names the identity provider's claim that ClaimRoles is keyed by: one
	// key, or a path of them joined by dots. The default is "groups".
	ClaimKey   string
	ClaimRoles map[string][]string

	// Gateway is the id of the gateway that asks.
	Gateway string
	// HomeIdP is whose user ids the entries without an idp are.
	HomeIdP string //nolint:revive // Identity provider is spelled IdP.

	Poll   time.Duration // between looks at the files; default 500 ms
	Logger *zap.Logger   // default discards
}

// Regime is an [iam.Regime] that knows no credential and decides by [iam.Identity.User].
type Regime struct{ policy *reload.Value[*policy] }

// Open reads the files, and follows them until [Regime.Close]. A fault in them
// is an error now; later it is logged, and the last good pair stays in force.
func Open(cfg Config) (*Regime, error) {
	if cfg.RolesFile == "" || cfg.HomeIdP == "" {
		return nil, errors.New("rbac: set RolesFile and HomeIdP in the Config")
	}
	paths := []string{cfg.RolesFile}
	if cfg.UsersFile != "" {
		paths = append(paths, cfg.UsersFile)
	}
	value, err := reload.Watch(reload.Source[*policy]{
		Paths: paths, Poll: cfg.Poll, Logger: cfg.Logger,
		Parse: func(texts []string) (*policy, error) { return readPolicy(cfg, texts) },
	})
	if err != nil {
		return nil, err
	}
	return &Regime{value}, nil
}

// Close stops following the files.
func (r *Regime) Close() { r.policy.Close() }

// Authenticate refuses every credential.
func (*Regime) Authenticate(context.Context, string) (iam.Identity, error) {
	return iam.Identity{}, authoriser.ErrNoCredentials
}

// Authorise allows a capability to a user who holds the scope of that name, and
// an agent to one who holds its [identity.DelegateScope]. Whoever may use some agent
// also has [iam.CapTasksRead], which shows only their own tasks. Workspaces and
// parameters play no part.
func (r *Regime) Authorise(ctx context.Context, who iam.Identity, check iam.Check) (iam.Decision, error) {
	return authoriser.One(ctx, r, who, check)
}

// AuthoriseMany decides every check by one version of the files.
func (r *Regime) AuthoriseMany(_ context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	var held []string
	if p, _ := r.policy.Get(); authoriser.Known(who) {
		held = p.roles.scopes(roleNames(p.grants(*who.User)))
	}
	decisions := make([]iam.Decision, len(checks))
	for i, check := range checks {
		_, allow := opening(held, check)
		decisions[i] = authoriser.Decision(allow)
	}
	return decisions, nil
}

// Attest returns the roles that the user was given, and the scopes of those and
// of the roles that they inherit. What a token has no room for is left out,
// starting with the scopes for agents that the task cannot reach.
func (r *Regime) Attest(_ context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	if !authoriser.Known(who) {
		return identity.Claims{}, authoriser.ErrNoUser
	}
	p, _ := r.policy.Get()
	claims := who.User.Claims
	claims.Roles = roleNames(p.grants(*who.User))
	claims.Scopes = p.roles.scopes(claims.Roles)
	return authoriser.Fit(claims, flows)
}

// Manage supports only "explain". The question's groups stand for the values of
// the claim that [Config.ClaimKey] names.
func (r *Regime) Manage(_ context.Context, _ iam.Identity, operation string, body json.RawMessage) (json.RawMessage, error) {
	return authoriser.Manage(operation, body, func(q iam.Question) iam.Explanation {
		p, stale := r.policy.Get()
		answer := p.explain(q)
		answer.Reasons = append(authoriser.Stale(stale), answer.Reasons...)
		return answer
	})
}

func scopeFor(check iam.Check) string {
	if check.Capability == iam.CapAgent && check.Resource.Flow != "" {
		return identity.DelegateScope(check.Resource.Flow)
	}
	return string(check.Capability)
}

// opening returns a held scope that allows the check.
func opening(held []string, check iam.Check) (string, bool) {
	scope, ok := authoriser.Covering(held, scopeFor(check))
	if !ok && check.Capability == iam.CapTasksRead {
		if i := slices.IndexFunc(held, authoriser.OpensAnAgent); i >= 0 {
			return held[i], true
		}
	}
	return scope, ok
}
