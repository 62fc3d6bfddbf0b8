package caller

import (
	"context"

	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/internal/observe"
)

// beginSpan gives a turn its span, which Close ends. Other requests have none.
func (e *Exchange) beginSpan() {
	ctx := context.Background()
	if call := e.call; call.Request.Method.Sends() {
		ctx, _ = e.client.tracer.Start(trace.ContextWithSpanContext(ctx, call.Parent), "call "+call.Agent.ID(), trace.WithSpanKind(trace.SpanKindClient),
			trace.WithAttributes(observe.KeyAgent.String(call.Agent.ID()), observe.KeyTask.String(call.Task.String())))
	}
	e.span, e.traceparent = trace.SpanFromContext(ctx), observe.TraceparentOf(ctx)
}
