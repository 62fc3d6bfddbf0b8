// Package cedar is the authoriser of type "cedar". It decides by a file of Cedar
// policies, which is reloaded when it changes.
//
// Start with [Open], and give the result to [iam.Combine] with an authenticator.
// docs/authorisation.md lists what a policy can see.
package cedar

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authoriser"
	"github.com/trustmesh/trustmesh/internal/reload"
)

// Config says where the policies are. PolicyFile is required.
type Config struct {
	PolicyFile string
	// Gateway is the id of the gateway that asks: context.gateway in a policy.
	Gateway string
	// HomeIdP is assumed for a user in a question that names no identity provider.
	HomeIdP string //nolint:revive // Identity provider is spelled IdP.

	Poll   time.Duration // between looks at the file; default 500 ms
	Logger *zap.Logger   // default discards
}

// Regime is an [iam.Regime] that knows no credential and decides by [iam.Identity.User].
type Regime struct {
	cfg      Config
	policies *reload.Value[*policies]
}

// Open reads the file, and follows it until [Regime.Close]. A fault in it is an
// error now; later it is logged, and the last good version stays in force.
func Open(cfg Config) (*Regime, error) {
	if cfg.PolicyFile == "" {
		return nil, errors.New("cedar: set PolicyFile in the Config")
	}
	cfg.Logger = cmp.Or(cfg.Logger, zap.NewNop())
	value, err := reload.Watch(reload.Source[*policies]{
		Paths: []string{cfg.PolicyFile}, Poll: cfg.Poll, Logger: cfg.Logger,
		Parse: func(texts []string) (*policies, error) { return readPolicies(cfg.PolicyFile, texts[0]) },
	})
	if err != nil {
		return nil, err
	}
	return &Regime{cfg, value}, nil
}

// Close stops following the file.
func (r *Regime) Close() { r.policies.Close() }

// Authenticate refuses every credential.
func (*Regime) Authenticate(context.Context, string) (iam.Identity, error) {
	return iam.Identity{}, authoriser.ErrNoCredentials
}

// Authorise allows what a permit matches and no forbid does. Cedar itself skips
// a policy that it cannot evaluate; here such a forbid denies.
func (r *Regime) Authorise(ctx context.Context, who iam.Identity, check iam.Check) (iam.Decision, error) {
	return authoriser.One(ctx, r, who, check)
}

// AuthoriseMany decides every check by one version of the file.
func (r *Regime) AuthoriseMany(_ context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	decisions := make([]iam.Decision, len(checks))
	if !authoriser.Known(who) {
		return decisions, nil
	}
	set, _ := r.policies.Get()
	user := principal(who.User.Claims)
	for i, check := range checks {
		v := set.decide(user, check, r.cfg.Gateway)
		set.logFaults(r.cfg.Logger, v)
		decisions[i] = authoriser.Decision(v.allow)
	}
	return decisions, nil
}

// Attest returns the authenticator's claims, with the delegate scope of each flow
// on which the policies allow the action "agent".
func (r *Regime) Attest(ctx context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	if !authoriser.Known(who) {
		return identity.Claims{}, authoriser.ErrNoUser
	}
	checks := make([]iam.Check, len(flows))
	for i, flow := range flows {
		checks[i] = iam.Check{Capability: iam.CapAgent, Resource: flow}
	}
	decisions, err := r.AuthoriseMany(ctx, who, checks)
	if err != nil {
		return identity.Claims{}, err
	}
	claims := who.User.Claims
	claims.Scopes = nil
	for i, flow := range flows {
		if decisions[i].Allow {
			claims.Scopes = append(claims.Scopes, identity.DelegateScope(flow.Flow))
		}
	}
	return authoriser.Fit(claims, flows)
}

// Manage supports only "explain".
func (r *Regime) Manage(_ context.Context, _ iam.Identity, operation string, body json.RawMessage) (json.RawMessage, error) {
	return authoriser.Manage(operation, body, func(q iam.Question) iam.Explanation {
		set, stale := r.policies.Get()
		q.User.IdP = cmp.Or(q.User.IdP, r.cfg.HomeIdP)
		v := set.decide(principal(q.User), q.Check, r.cfg.Gateway)
		return iam.Explanation{Allow: v.allow, Reasons: append(authoriser.Stale(stale), set.explain(q.User, v)...)}
	})
}
