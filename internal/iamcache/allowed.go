package iamcache

import (
	"context"

	"github.com/trustmesh/trustmesh/iam"
)

// Allowed returns those of the checks that the regime allows. It asks in one
// round trip, and keeps nothing.
func (c *Cache) Allowed(ctx context.Context, who *Caller, checks []iam.Check) ([]iam.Check, error) {
	decisions, err := c.decide(ctx, who.Identity, checks)
	if err != nil {
		return nil, err
	}
	var allowed []iam.Check
	for i, d := range decisions {
		if d.Allow {
			allowed = append(allowed, checks[i])
		}
	}
	return allowed, nil
}
