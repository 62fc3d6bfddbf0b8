package iam

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/trustmesh/trustmesh/identity"
)

// DenyAll returns the regime of a mesh that has no other. It knows nobody.
func DenyAll() Regime { return denyAll{} }

type denyAll struct{}

func (denyAll) Authenticate(context.Context, string) (Identity, error) {
	return Identity{}, fmt.Errorf("%w: the mesh has no iam component to know this credential", ErrAuthFailure)
}

func (denyAll) Authorise(context.Context, Identity, Check) (Decision, error) { return Decision{}, nil }

func (d denyAll) AuthoriseMany(ctx context.Context, who Identity, checks []Check) ([]Decision, error) {
	return AuthoriseEach(ctx, d, who, checks)
}

func (denyAll) Attest(context.Context, Identity, []Resource) (identity.Claims, error) {
	return identity.Claims{}, ErrDenied
}

func (denyAll) Manage(context.Context, Identity, string, json.RawMessage) (json.RawMessage, error) {
	return nil, ErrNotSupported
}
