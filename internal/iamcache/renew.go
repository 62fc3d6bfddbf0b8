package iamcache

import (
	"context"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
)

// Renew asks whether a running task's user still passes its check, and returns
// their claims if so, and else [iam.ErrDenied]. It uses and keeps no answer.
func (c *Cache) Renew(ctx context.Context, who iam.Identity, check iam.Check, flows []iam.Resource) (identity.Claims, error) {
	who.Renewal, who.Expires = true, time.Time{}
	return bounded(ctx, func(ctx context.Context) (identity.Claims, error) {
		decision, err := c.regime.Authorise(ctx, who, check)
		if err != nil {
			return identity.Claims{}, err
		}
		if !decision.Allow {
			return identity.Claims{}, iam.ErrDenied
		}
		return c.attest(ctx, who, flows)
	})
}
