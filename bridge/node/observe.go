package node

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/observe"
)

// showState adds what only a running node knows to its readiness and metrics.
func (n *Node) showState() error {
	n.metrics.Require(func() string {
		if n.peer.CheckToken(n.group.Context()) != nil {
			return "the node's own token is not valid"
		}
		return ""
	})
	remove, err := n.metrics.Register(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "trustmesh_node_hub_connected", Help: "1 while the hub's bans and revocations arrive as they happen.",
	}, func() float64 {
		if status, _ := n.peer.Status(); status.Following {
			return 1
		}
		return 0
	}))
	if err == nil {
		n.closers = append(n.closers, func() error { remove(); return nil })
	}
	return err
}

func (n *Node) countDecision(err error, took time.Duration) {
	result := observe.Unavailable
	switch {
	case err == nil:
		result = observe.OK
	case errors.Is(err, policy.ErrUnknownKey):
		result = "unknown_key"
	case errors.Is(err, policy.ErrUnauthenticated):
		result = "unauthenticated"
	case errors.Is(err, policy.ErrDenied):
		result = "denied"
	}
	n.metrics.Verified(observe.Biscuit, result, took)
}

// beginSpan is for an admitted caller of a service that is here, so a stranger
// makes no span. It adds to the trace in ctx, and never begins one.
func (n *Node) beginSpan(ctx context.Context, name policy.Service, d *policy.Decision) (context.Context, trace.Span) {
	if !trace.SpanContextFromContext(ctx).IsValid() {
		return ctx, trace.SpanFromContext(ctx)
	}
	return observe.From(n.group.Context()).Tracer.Start(ctx, "serve "+name.String(), trace.WithSpanKind(trace.SpanKindServer),
		trace.WithAttributes(observe.KeyTask.String(d.Task())))
}
