package iam

import (
	"context"

	"github.com/trustmesh/trustmesh/registry"
)

// Revoker tells the whole mesh of a revocation. iam/revocation has the one that
// an iam component runs. It will gain no method.
type Revoker interface {
	// Revoke returns once the revocation is durable. It sets At and Until itself.
	Revoke(ctx context.Context, revocation registry.Revocation) error
}
