package gateway

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
)

// credential returns what the client presented, unread. It is never logged.
func credential(r *http.Request) string {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return r.URL.Query().Get("token")
}

// consult makes one call to the regime. It returns on time even if the regime
// does not, and turns each failure into its fixed answer.
func consult[T any](ctx context.Context, g *Gateway, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, regimeTimeout)
	defer cancel()
	type answer struct {
		value T
		err   error
	}
	answers := make(chan answer, 1)
	go func() {
		a := answer{err: errors.New("the regime panicked")}
		defer func() { _ = recover(); answers <- a }()
		a.value, a.err = call(ctx)
	}()
	var a answer
	select {
	case a = <-answers:
	case <-ctx.Done():
		a.err = ctx.Err()
	}
	var none T
	switch {
	case a.err == nil:
		return a.value, nil
	case errors.Is(a.err, iam.ErrAuthFailure):
		g.log.Info("refused a credential", zap.Error(a.err))
		return none, errAuthFailure
	case errors.Is(a.err, iam.ErrDenied):
		g.log.Info("denied a request", zap.Error(a.err))
		return none, errAccessDenied
	case errors.Is(a.err, iam.ErrNotSupported):
		return none, newProblem(http.StatusNotImplemented, "not-supported", "the IAM regime does not support this operation")
	case !errors.Is(a.err, context.Canceled):
		g.log.Error("the IAM regime gave no answer", zap.Error(a.err))
	}
	return none, newProblem(http.StatusServiceUnavailable, "unavailable", "the IAM service is not available: try again shortly")
}

// authenticate asks the regime even about an empty credential, so that every
// failure takes the same path.
func (g *Gateway) authenticate(ctx context.Context, credential string) (iam.Identity, error) {
	return consult(ctx, g, func(ctx context.Context) (iam.Identity, error) {
		who, err := g.cfg.Regime.Authenticate(ctx, credential)
		if err == nil && !who.Expires.IsZero() && !who.Expires.After(g.member.Now()) {
			err = errors.Join(iam.ErrAuthFailure, errors.New("the credential has expired"))
		}
		return who, err
	})
}

func (g *Gateway) allowed(ctx context.Context, who iam.Identity, check iam.Check) (bool, error) {
	decision, err := consult(ctx, g, func(ctx context.Context) (iam.Decision, error) { return g.cfg.Regime.Authorise(ctx, who, check) })
	return decision.Allow, err
}

func (g *Gateway) authorise(ctx context.Context, who iam.Identity, check iam.Check) error {
	allow, err := g.allowed(ctx, who, check)
	if err == nil && !allow {
		g.log.Info("denied a request", zap.String("principal", who.PrincipalID), zap.String("capability", string(check.Capability)),
			zap.String("workspace", check.Resource.Workspace), zap.String("flow", check.Resource.Flow))
		return errAccessDenied
	}
	return err
}

// attest returns the claims for the user's token. The gateway copies them, and
// reads nothing but whose they are.
func (g *Gateway) attest(ctx context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	return consult(ctx, g, func(ctx context.Context) (identity.Claims, error) {
		claims, err := g.cfg.Regime.Attest(ctx, who, flows)
		if err == nil && claims.Subject == "" {
			err = errors.New("it attested a user with no id")
		}
		return claims, err
	})
}
