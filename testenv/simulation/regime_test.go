package simulation_test

import (
	"context"
	"encoding/json"
	"sync"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
)

// admin may see and cancel everyone's tasks.
const admin = "admin"

// regime takes a user's name as their credential, and lets them use every agent
// until they are barred.
type regime struct {
	history *history
	barred  sync.Map
}

func (*regime) Authenticate(_ context.Context, user string) (iam.Identity, error) {
	return iam.Identity{Handle: user, PrincipalID: user, Workspace: iam.DefaultWorkspace, Source: "api-key"}, nil
}

func (r *regime) Authorise(_ context.Context, who iam.Identity, check iam.Check) (iam.Decision, error) {
	_, barred := r.barred.Load(who.Handle)
	return iam.Decision{Allow: who.Handle == admin || !barred && check.Capability != iam.CapTasksAll}, nil
}

func (r *regime) AuthoriseMany(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	return iam.AuthoriseEach(ctx, r, who, checks)
}

func (r *regime) Attest(_ context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	claims := identity.Claims{Subject: who.Handle, IdP: "test"}
	if _, barred := r.barred.Load(who.Handle); barred || len(flows) == 0 {
		return claims, nil
	}
	for _, flow := range flows {
		claims.Scopes = append(claims.Scopes, identity.DelegateScope(flow.Flow))
	}
	h := r.history
	h.record(func(now moment) { h.approvals[who.Handle] = append(h.approvals[who.Handle], now) })
	return claims, nil
}

func (*regime) Manage(context.Context, iam.Identity, string, json.RawMessage) (json.RawMessage, error) {
	return nil, iam.ErrNotSupported
}
