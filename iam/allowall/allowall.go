// Package allowall is the authoriser of type "none": every authenticated user may
// do everything. Give [New]'s result to [iam.Combine] with an authenticator.
package allowall

import (
	"context"
	"encoding/json"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authoriser"
)

// New returns a regime that knows no credential, and gives the scope "*" to
// everyone whom an authenticator has described in [iam.Identity.User].
func New() iam.Regime { return regime{} }

type regime struct{}

func (regime) Authenticate(context.Context, string) (iam.Identity, error) {
	return iam.Identity{}, authoriser.ErrNoCredentials
}

func (regime) Authorise(_ context.Context, who iam.Identity, _ iam.Check) (iam.Decision, error) {
	return authoriser.Decision(authoriser.Known(who)), nil
}

func (r regime) AuthoriseMany(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	return iam.AuthoriseEach(ctx, r, who, checks)
}

func (regime) Attest(_ context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	if !authoriser.Known(who) {
		return identity.Claims{}, authoriser.ErrNoUser
	}
	claims := who.User.Claims
	claims.Scopes = []string{"*"}
	return authoriser.Fit(claims, flows)
}

func (regime) Manage(_ context.Context, _ iam.Identity, operation string, body json.RawMessage) (json.RawMessage, error) {
	return authoriser.Manage(operation, body, func(iam.Question) iam.Explanation {
		return iam.Explanation{Allow: true, Reasons: []string{`The authoriser is of type none, so every user who can sign in holds the scope "*".`}}
	})
}
