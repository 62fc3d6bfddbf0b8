package gateway

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/iamcache"
)

// MiddlewareConfig sets up a [Middleware]. Regime is required.
type MiddlewareConfig struct {
	Regime iam.Regime
	// OpenPaths need no credential. Each matches exactly, as in /oauth/callback.
	OpenPaths []string
	// CacheCeiling is as in [Config].
	CacheCeiling time.Duration
}

// Middleware gives another HTTP service the gateway's own authentication: the
// same credentials, caches, CSRF rule, revocations and answers.
type Middleware struct {
	*enforcer
	open []string
}

// NewMiddleware returns a middleware that hears of revocations through member.
func NewMiddleware(member *identity.Member, cfg MiddlewareConfig) (*Middleware, error) {
	if cfg.Regime == nil {
		return nil, errors.New("a middleware needs a regime to say who is calling: see iam/remote and iam/sso")
	}
	return &Middleware{newEnforcer(member, cfg.Regime, cfg.CacheCeiling), slices.Clone(cfg.OpenPaths)}, nil
}

// Close stops listening for revocations. Serve no request after it.
func (m *Middleware) Close() { m.unwatch() }

type callerKey struct{}

// Wrap lets through only requests for an open path, and those of a user whom the
// regime attests. Such a request's context has the user, for [UserOf], and ends
// if they are revoked or their credential expires.
func (m *Middleware) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if slices.Contains(m.open, r.URL.EscapedPath()) {
			next.ServeHTTP(w, r)
			return
		}
		r = beginVisit(w, r)
		who, err := m.admit(r)
		if err == nil && !who.Attested {
			err = errAccessDenied
		}
		if err != nil {
			writeProblem(w, m.explain(err))
			return
		}
		ctx, done := m.whileValid(context.WithValue(r.Context(), callerKey{}, who), who, true)
		defer done()
		next.ServeHTTP(w, r.WithContext(ctx))
	})
}

// Require lets through only users who pass a check. Put it inside [Middleware.Wrap];
// outside, it refuses everyone.
func (m *Middleware) Require(check iam.Check, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		who, ok := r.Context().Value(callerKey{}).(*iamcache.Caller)
		if !ok {
			writeProblem(w, errAuthFailure)
			return
		}
		switch verdict, err := m.decide(r.Context(), who, check); {
		case err != nil:
			writeProblem(w, m.explain(err))
		case !verdict.Allow:
			writeProblem(w, errAccessDenied)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// UserOf returns the user of a request that passed [Middleware.Wrap]. It has no
// scopes: ask what they may do with [Middleware.Require].
func UserOf(ctx context.Context) (user identity.Claims, ok bool) {
	if who, ok := ctx.Value(callerKey{}).(*iamcache.Caller); ok {
		user = who.Claims
		user.Roles, user.Groups, user.Scopes = slices.Clone(user.Roles), slices.Clone(user.Groups), nil
		return user, true
	}
	return user, false
}
