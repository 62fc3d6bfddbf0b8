package gateway

import (
	"context"
	"net"
	"net/http"

	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/iamcache"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// visit names one request or frame in logs and in the audit trail. Its id is
// ours: a client's could be made to match another's.
type visit struct{ id, remote string }

type visitKey struct{}

func withVisit(ctx context.Context, remote string) context.Context {
	return context.WithValue(ctx, visitKey{}, visit{taskwire.NewID(), remote})
}

func visitOf(ctx context.Context) visit {
	v, _ := ctx.Value(visitKey{}).(visit)
	return v
}

func beginVisit(w http.ResponseWriter, r *http.Request) *http.Request {
	remote, _, _ := net.SplitHostPort(r.RemoteAddr)
	ctx := withVisit(r.Context(), remote)
	w.Header().Set("X-Request-Id", visitOf(ctx).id)
	return r.WithContext(ctx)
}

// placed says where an event happened.
func (e *enforcer) placed(ctx context.Context, event audit.Event) audit.Event {
	v := visitOf(ctx)
	event.RequestID, event.Remote, event.Gateway = v.id, v.remote, e.member.Component().ID()
	return event
}

// by says whose an event is.
func by(who *iamcache.Caller, event audit.Event) audit.Event {
	event.User, event.IdP, event.Principal, event.Source, event.TokenID = who.Claims.Subject, who.Claims.IdP, who.PrincipalID, who.Source, who.TokenID
	return event
}
