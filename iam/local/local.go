// Package local is the regime of the iam component. It knows one user, admin,
// by the bootstrap API key. Start with [New].
package local

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"fmt"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
)

const (
	admin = "admin"
	idp   = "local"

	minKeyBytes        = 20
	decisionTTLSeconds = 60
	// Past this many agents, one pattern keeps the token within its limit.
	maxListedFlows = 200
)

// Config sets up the regime.
type Config struct {
	// AdminKey is the admin's API key. Only its hash is kept.
	AdminKey string
}

type regime struct{ keyHash [sha256.Size]byte }

// New returns the regime.
func New(cfg Config) (iam.Regime, error) {
	if len(cfg.AdminKey) < minKeyBytes {
		return nil, fmt.Errorf("the admin API key is short enough to guess: use at least %d random characters", minKeyBytes)
	}
	return regime{sha256.Sum256([]byte(cfg.AdminKey))}, nil
}

func (r regime) Authenticate(_ context.Context, credential string) (iam.Identity, error) {
	hash := sha256.Sum256([]byte(credential))
	if subtle.ConstantTimeCompare(hash[:], r.keyHash[:]) != 1 {
		return iam.Identity{}, fmt.Errorf("%w: unknown API key", iam.ErrAuthFailure)
	}
	return iam.Identity{Handle: admin, Workspace: iam.DefaultWorkspace, PrincipalID: admin, Source: "api-key"}, nil
}

func (regime) Authorise(_ context.Context, who iam.Identity, _ iam.Check) (iam.Decision, error) {
	return iam.Decision{Allow: who.Handle == admin, TTLSeconds: decisionTTLSeconds}, nil
}

func (r regime) AuthoriseMany(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	return iam.AuthoriseEach(ctx, r, who, checks)
}

// Attest grants only the agents that the task can reach, though the admin may
// use all: a token should be worth no more than its task needs.
func (regime) Attest(_ context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	if who.Handle != admin {
		return identity.Claims{}, iam.ErrDenied
	}
	claims := identity.Claims{Subject: admin, IdP: idp, Name: "Administrator", Roles: []string{admin}, Workspace: iam.DefaultWorkspace}
	if len(flows) > maxListedFlows {
		flows = []iam.Resource{{Flow: "*"}}
	}
	for _, flow := range flows {
		claims.Scopes = append(claims.Scopes, identity.DelegateScope(flow.Flow))
	}
	return claims, nil
}

func (regime) Manage(context.Context, iam.Identity, string, json.RawMessage) (json.RawMessage, error) {
	return nil, iam.ErrNotSupported
}
