package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/iamcache"
	"github.com/trustmesh/trustmesh/internal/metrics"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/reports"
)

const metricsRoute = "GET /metrics"

// observe returns a context under which tasks are counted in the gateway's
// metrics, and are not taken for part of whatever trace the set-up is in.
func (g *Gateway) observe(ctx context.Context, member *identity.Member) (context.Context, error) {
	var release func()
	g.metrics, release = metrics.For(ctx, member)
	g.tracer = observe.From(ctx).Tracer
	stop, err := reports.Listen(ctx, member, g.heardRefusal)
	if err != nil {
		release()
		return nil, err
	}
	g.unobserve = func() { stop(); release() }
	return observe.With(observe.Continue(ctx, ""), observe.Observer{Meter: g.metrics, Tracer: g.tracer}), nil
}

func (g *Gateway) tasksNotReady() string {
	if !g.tasks.Ready() {
		return "the task store is away, or the gateway is stopping"
	}
	return ""
}

// serveMetrics gives the operation an empty result, since the scrape's headers
// choose the format.
func (g *Gateway) serveMetrics(w http.ResponseWriter, r *http.Request, who *iamcache.Caller) {
	err := g.invoke(r.Context(), who, &invocation{key: opMetricsRead, reply: func(result) error {
		g.metrics.ServeMetrics(w, r)
		return nil
	}})
	if err != nil {
		writeProblem(w, g.explain(err))
	}
}

func (*Gateway) readMetrics(_ context.Context, in *invocation) error { return in.reply(result{}) }

// traced leaves scrapes out, as it does the open routes: they would bury the tasks.
func (g *Gateway) traced(route string, next http.Handler) http.Handler {
	if route == metricsRoute {
		return next
	}
	return observe.Traced(g.tracer, route, next)
}

// runTraced gives each frame a trace of its own, since a socket may last for days.
func (s *socket) runTraced(ctx context.Context, credential string, frame inFrame) error {
	ctx, span := s.gateway.tracer.Start(ctx, "socket frame", trace.WithSpanKind(trace.SpanKindServer), trace.WithNewRoot())
	defer span.End()
	err := s.run(ctx, credential, frame)
	if err != nil {
		observe.Fail(span, "")
	}
	return err
}

// nameSpan ties a request's span to its entries in the audit trail.
func nameSpan(ctx context.Context, key operationKey) {
	trace.SpanFromContext(ctx).SetAttributes(observe.KeyOperation.String(string(key)), observe.KeyRequest.String(visitOf(ctx).id))
}

// checkedCredential counts an authentication. who is set with an error only if
// the regime took the credential. Coming without one is no refusal.
func (g *Gateway) checkedCredential(credential string, who *iamcache.Caller, err error, took time.Duration) {
	result := observe.OK
	switch refused := errors.Is(err, iam.ErrAuthFailure); {
	case refused && credential == "":
		return
	case refused && who != nil:
		result = string(identity.Revoked)
		g.ownRefusal(result, fmt.Sprintf("the user %.80q or their credential is revoked", who.Claims.Subject))
	case refused:
		result = reasonAuthFailure
		g.ownRefusal(result, "")
	case err != nil:
		result = observe.Unavailable
	}
	g.metrics.Verified(observe.Credential, result, took)
}
