package agent

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/observe"
)

// observeTurn counts a turn and gives it a span, until end is called. Only a
// verified request gets this far, so a stranger's traceparent makes no span.
func (s *server) observeTurn(ctx context.Context, req request) (_ context.Context, end func(a2a.State, string)) {
	o, id, began := s.mesh.observer, s.mesh.cfg.ID, time.Now()
	ctx, span := o.Tracer.Start(observe.Continue(ctx, req.traceparent), "task "+id, trace.WithSpanKind(trace.SpanKindServer),
		trace.WithAttributes(observe.KeyAgent.String(id), observe.KeyTask.String(req.Task().String())))
	o.TaskBegan()
	return ctx, func(state a2a.State, reason string) {
		o.TaskEnded(state, reason, time.Since(began))
		observe.EndTurn(span, state, reason)
	}
}
