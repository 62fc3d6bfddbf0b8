package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/diskfull"
	"github.com/trustmesh/trustmesh/internal/iamcache"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/registry"
)

// enforcer asks the regime and the revocation list, and turns each failure into
// its fixed answer. A gateway and a [Middleware] share it.
type enforcer struct {
	member *identity.Member
	log    *zap.Logger
	regime *iamcache.Cache
	// note, if set, gets refused credentials for the audit trail.
	note func(audit.Event)
	// checked, if set, gets the outcome of each authentication.
	checked func(credential string, who *iamcache.Caller, err error, took time.Duration)
	// strangers bounds what callers without a credential can have written down.
	strangers *rate.Limiter
	unwatch   func()
}

func newEnforcer(member *identity.Member, regime iam.Regime, ceiling time.Duration) *enforcer {
	e := &enforcer{
		member: member, log: member.Logger(), strangers: rate.NewLimiter(strangerNotesPerSecond, strangerNoteBurst),
		regime: iamcache.New(regime, cmp.Or(ceiling, iamcache.DefaultCeiling), member.Now),
	}
	// Every request is checked against the list. This is for regimes that give no
	// auth_time or token id to check.
	e.unwatch = member.Registry().OnRevoked(func(entries []registry.Revocation) {
		for _, entry := range entries {
			if entry.Kind != registry.RevokedTask && entry.Kind != registry.RevokedToken && entry.Kind != registry.RevokedPeer {
				e.regime.Flush()
				return
			}
		}
	})
	return e
}

// authenticate asks the regime even about an empty credential, so that every
// failure takes the same path.
func (e *enforcer) authenticate(ctx context.Context, credential string) (*iamcache.Caller, error) {
	began := time.Now()
	who, err := e.regime.Authenticate(ctx, credential)
	if err == nil {
		current := e.member.Registry().RevocationsCurrent() // First, since it may wait for a newer list.
		err = cmp.Or(e.revoked(who), current)
	}
	if e.checked != nil {
		e.checked(credential, who, err, time.Since(began))
	}
	if errors.Is(err, iam.ErrAuthFailure) {
		event := audit.Event{Operation: "authenticate"}
		if who != nil {
			event = by(who, event)
		}
		return nil, e.refuse(ctx, began, event, err)
	}
	return who, e.masked(err)
}

// revoked checks a caller against the revocation list as it is now.
func (e *enforcer) revoked(who *iamcache.Caller) error {
	list, user := e.member.Registry(), who.Claims
	revoked := func(c identity.Claims) bool {
		return list.UserRevoked(c.Subject, c.IdP, cmp.Or(c.AuthTime, user.AuthTime, e.member.Now()))
	}
	switch {
	case who.TokenID != "" && list.Revoked(registry.RevokedToken, who.TokenID):
		return fmt.Errorf("%w: the credential is revoked", iam.ErrAuthFailure)
	case revoked(user), who.User != nil && revoked(who.User.Claims):
		return fmt.Errorf("%w: the user is revoked", iam.ErrAuthFailure)
	case who.User != nil && who.User.SignedInAt != "" && list.Revoked(registry.RevokedComponent, who.User.SignedInAt):
		return fmt.Errorf("%w: the gateway that issued the token is revoked", iam.ErrAuthFailure)
	}
	return nil
}

// refuse records why a credential failed, and answers at a whole number of
// quanta after the request began, so that the time says nothing of the cause.
func (e *enforcer) refuse(ctx context.Context, began time.Time, event audit.Event, cause error) error {
	if e.strangers.Allow() {
		v := visitOf(ctx)
		e.log.Info("refused a credential", zap.String("request_id", v.id), zap.String("remote", v.remote), zap.Error(cause))
		if event.Kind, event.Outcome, event.Detail = audit.SignIn, audit.Denied, cause.Error(); e.note != nil {
			e.note(e.placed(ctx, event))
		}
	}
	routines.Sleep(ctx, failureQuantum-time.Since(began)%failureQuantum)
	return errAuthFailure
}

// masked turns a regime's error into what a client may see.
func (e *enforcer) masked(err error) error {
	if refusal, ok := errors.AsType[*iam.Error](err); ok {
		return fromRegime(refusal)
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, iam.ErrAuthFailure):
		e.log.Info("refused a credential", zap.Error(err))
		return errAuthFailure
	case errors.Is(err, iam.ErrDenied):
		e.log.Info("denied a request", zap.Error(err))
		return errAccessDenied
	case errors.Is(err, iam.ErrNotSupported):
		return errNotSupported
	case !errors.Is(err, context.Canceled) && e.strangers.Allow():
		e.log.Error("cannot tell who may do what", zap.Error(err))
	}
	return unavailable(diskfull.Mask(errors.New("the IAM service is not available: try again shortly"), err))
}

var errNotSupported = newProblem(http.StatusNotImplemented, "not-supported", "the mesh has no iam component, or its regime does not support this operation")

func fromRegime(refusal *iam.Error) *problem {
	status := map[iam.ErrorType]int{
		iam.InvalidArgument: http.StatusBadRequest, iam.WeakPassword: http.StatusBadRequest, iam.NotFound: http.StatusNotFound,
		iam.Duplicate: http.StatusConflict, iam.NotPermitted: http.StatusConflict, iam.RateLimited: http.StatusTooManyRequests,
	}[refusal.Type]
	p := newProblem(cmp.Or(status, http.StatusInternalServerError), cmp.Or(string(refusal.Type), "internal-error"), "%s", refusal.Message)
	if status == http.StatusTooManyRequests {
		p.RetryAfter = 1
	}
	return p
}

// decide allows nothing to someone for whom the regime would sign nothing.
func (e *enforcer) decide(ctx context.Context, who *iamcache.Caller, checks ...iam.Check) (iamcache.Verdict, error) {
	verdict, err := e.regime.Authorise(ctx, who, checks...)
	verdict.Allow = verdict.Allow && who.Attested
	return verdict, e.masked(err)
}

// whileValid returns a context that ends when the caller is revoked and, if
// asked, when their credential expires.
func (e *enforcer) whileValid(ctx context.Context, who *iamcache.Caller, expires bool) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	began := *who // A regime that gives no auth_time is taken to mean now.
	began.Claims.AuthTime = cmp.Or(began.Claims.AuthTime, e.member.Now())
	check := func([]registry.Revocation) {
		if e.revoked(&began) != nil {
			cancel(errAuthFailure)
		}
	}
	unwatch := e.member.Registry().OnRevoked(check)
	check(nil)
	stopExpiry := func() bool { return false }
	if expires && !who.Expires.IsZero() {
		stopExpiry = time.AfterFunc(who.Expires.Sub(e.member.Now()), func() { cancel(errAuthFailure) }).Stop
	}
	return ctx, func() { unwatch(); stopExpiry(); cancel(nil) }
}
