package local

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authoriser"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Authorise implements [iam.Regime].
func (r *Regime) Authorise(ctx context.Context, who iam.Identity, check iam.Check) (iam.Decision, error) {
	return authoriser.One(ctx, r, who, check)
}

// AuthoriseMany implements [iam.Regime].
func (r *Regime) AuthoriseMany(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	s := r.read(ctx)
	found, err := s.resolve(who)
	if err != nil {
		return nil, err
	}
	decisions := make([]iam.Decision, len(checks))
	for i, check := range checks {
		v, err := s.judge(found, check)
		if err != nil {
			return nil, err
		}
		decisions[i] = iam.Decision{Allow: v.allow, TTLSeconds: decisionTTLSeconds}
		// Manage cannot check such a caller's roles again, so a demoted admin
		// could use a kept decision to promote themselves.
		if who.User != nil && check.Parameters["operation"] != "" && check.Resource == (iam.Resource{}) {
			decisions[i].TTLSeconds = 1
		}
	}
	return decisions, nil
}

func (s *store) judge(found principal, check iam.Check) (verdict, error) {
	if found.refusal != "" {
		return verdict{reason: found.refusal}, nil
	}
	var names []string
	if found.user.limitedAdmin() && managesUsers(check.Capability) {
		if name := check.Parameters["user_id"]; name != "" {
			names = append(names, name)
		}
		if id := check.Parameters["key_id"]; id != "" {
			key, err := s.key(id)
			if err != nil {
				return verdict{}, err
			}
			names = append(names, cmp.Or(key, &apiKey{}).UserID)
		}
	}
	targets := make([]*user, len(names))
	for i, name := range names {
		var err error
		if targets[i], err = s.userNamed(name); err != nil {
			return verdict{}, err
		}
	}
	return decide(found.user, check, targets), nil
}

// Attest implements [iam.Regime]. It grants only agents that the task can reach,
// even to an admin: a token should be worth no more than its task needs.
func (r *Regime) Attest(ctx context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	s := r.read(ctx)
	found, err := s.resolve(who)
	if err != nil {
		return identity.Claims{}, err
	}
	if found.refusal != "" {
		return identity.Claims{}, denied(found.refusal)
	}
	u := found.user
	claims := identity.Claims{Subject: u.ID, IdP: idp, Name: u.Name, Email: u.Email, AuthTime: found.authTime}
	if vouchedFor(who) {
		claims = who.User.Claims
		if err := r.remember(s, who, u); err != nil {
			return identity.Claims{}, err
		}
	}
	claims.Roles, claims.Workspace, claims.Scopes = u.Roles, u.Workspace, r.scopes(u, flows)
	return claims, nil
}

func (r *Regime) scopes(u *user, flows []iam.Resource) (scopes []string) {
	if u.unlimitedAdmin() && len(flows) > maxListedFlows {
		return []string{identity.DelegateScope("*")}
	}
	size := 0
	for _, flow := range flows {
		// A pattern would also cover agents in other workspaces.
		pattern := strings.Contains(flow.Flow, "*") && !u.unlimitedAdmin()
		if flow.Flow == "" || pattern || !decide(u, iam.Check{Capability: iam.CapAgent, Resource: flow}, nil).allow {
			continue
		}
		scope := identity.DelegateScope(flow.Flow)
		if size += len(scope) + len(`"",`); size > maxScopeBytes && len(scopes) >= maxListedFlows {
			r.cfg.Logger.Warn("a task can reach more agents than a token can list, so the rest will refuse it: narrow `calls`",
				zap.String("user", u.ID), zap.Int("granted", len(scopes)), zap.String("first_left_out", flow.Flow))
			break
		}
		scopes = append(scopes, scope)
	}
	return scopes
}

func (r *Regime) explain(ctx context.Context, c *call) error {
	var q iam.Question
	if err := strictjson.Unmarshal(c.body, &q); err != nil {
		return iam.Errorf(iam.InvalidArgument, "the question: %v", err)
	}
	if q.Capability == "" || q.User.Subject == "" && q.User.Email == "" {
		return iam.Errorf(iam.InvalidArgument, "explain needs a capability, and user.sub or user.email")
	}
	return r.readAs(ctx, c, func(s *store) error {
		found, err := s.askedAbout(q.User)
		if err != nil {
			return err
		}
		v, err := s.judge(found, q.Check)
		if c.answer.Allow = &v.allow; found.user != nil {
			u := found.user
			c.answer.Reasons = []string{fmt.Sprintf("they are the local user %s, of the workspace %s, with the roles [%s]", u.ID, u.Workspace, strings.Join(u.Roles, ", "))}
		}
		c.answer.Reasons = append(c.answer.Reasons, v.reason)
		return err
	})
}

func (s *store) askedAbout(claims identity.Claims) (principal, error) {
	if claims.IdP == "" || claims.IdP == idp {
		if u, err := s.userNamed(claims.Subject); u != nil || err != nil || claims.IdP == idp {
			return principalOf(u, fmt.Sprintf("there is no local user %.140q", claims.Subject)), err
		}
	}
	email := cmp.Or(claims.Email, claims.Subject)
	u, err := s.userByEmail(email)
	if u == nil && err == nil && claims.Email == "" {
		var linked []*user
		if linked, err = s.linkedTo(link{claims.Subject, claims.IdP}); len(linked) > 0 {
			u = linked[0]
		}
	}
	return principalOf(u, fmt.Sprintf("no local user is known as %.140q: someone from an identity provider needs a local user with their verified email", email)), err
}
