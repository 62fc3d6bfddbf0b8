package gateway

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

const developmentUser = "sam_dev_user"

// development takes everyone for one user who may do everything. It leaves
// management to the real regime.
type development struct{ manager iam.Regime }

func developmentClaims() identity.Claims {
	return identity.Claims{Subject: developmentUser, IdP: "development", Name: "Sam Dev User", Email: "sam@dev.local", Workspace: iam.DefaultWorkspace}
}

func (development) Authenticate(context.Context, string) (iam.Identity, error) {
	return iam.Identity{
		Handle: developmentUser, Workspace: iam.DefaultWorkspace, PrincipalID: developmentUser, Source: "development", User: &iam.User{Claims: developmentClaims()},
	}, nil
}

func (development) Authorise(context.Context, iam.Identity, iam.Check) (iam.Decision, error) {
	return iam.Decision{Allow: true, TTLSeconds: 60}, nil
}

func (d development) AuthoriseMany(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	return iam.AuthoriseEach(ctx, d, who, checks)
}

func (development) Attest(context.Context, iam.Identity, []iam.Resource) (identity.Claims, error) {
	claims := developmentClaims()
	claims.Scopes = []string{"*"}
	return claims, nil
}

func (d development) Manage(ctx context.Context, who iam.Identity, operation string, body json.RawMessage) (json.RawMessage, error) {
	return d.manager.Manage(ctx, who, operation, body)
}

var errNotLocal = newProblem(http.StatusForbidden, "development-mode", "development mode serves only this machine: turn it off to serve others")

// onlyLocal also refuses what a proxy or a web page relays from elsewhere: no
// credential stands in their way.
func (g *Gateway) onlyLocal(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		relayed := r.Header.Get("Forwarded") != "" || r.Header.Get("X-Forwarded-For") != ""
		if !weburl.IsLoopbackAddress(r.RemoteAddr) || !weburl.IsLoopbackAddress(r.Host) || relayed || !g.originAllowed(r) {
			writeProblem(w, errNotLocal)
			return
		}
		next.ServeHTTP(w, r)
	})
}
