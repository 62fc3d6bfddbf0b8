package observe

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/advice"
)

// Traceparent names the W3C header, and the message property of the same form.
// Nobody signs it, so it must decide nothing. Its companions tracestate and
// baggage are free text, and are never passed on.
const Traceparent = "traceparent"

const maxTraceparentBytes = 256

// A span holds only ids that have been validated and words of our own: never a
// user, a message, a URL or an error's text.
const (
	KeyTask      attribute.Key = "trustmesh.task_id"
	KeyAgent     attribute.Key = "trustmesh.agent"
	KeyOperation attribute.Key = "trustmesh.operation"
	KeyRequest   attribute.Key = "trustmesh.request_id"
	keyState     attribute.Key = "trustmesh.state"
	keyReason    attribute.Key = "trustmesh.reason"
)

// Continue returns a context whose next span is a child of traceparent. If that
// is missing or malformed, the next span begins a trace.
func Continue(ctx context.Context, traceparent string) context.Context {
	return trace.ContextWithSpanContext(ctx, parse(traceparent))
}

// Within is [Continue] for a traceparent that must stay in the trace of outer,
// whose span is the parent otherwise.
func Within(ctx, outer context.Context, traceparent string) context.Context {
	parent := trace.SpanContextFromContext(outer)
	if named := parse(traceparent); named.IsValid() && named.TraceID() == parent.TraceID() {
		parent = named
	}
	return trace.ContextWithSpanContext(ctx, parent)
}

// Under returns ctx, with the span of outer unless it has one of its own.
func Under(ctx, outer context.Context) context.Context {
	if trace.SpanContextFromContext(ctx).IsValid() {
		return ctx
	}
	return trace.ContextWithSpanContext(ctx, trace.SpanContextFromContext(outer))
}

func parse(traceparent string) trace.SpanContext {
	if traceparent == "" || len(traceparent) > maxTraceparentBytes {
		return trace.SpanContext{}
	}
	return trace.SpanContextFromContext(propagation.TraceContext{}.Extract(context.Background(), propagation.MapCarrier{Traceparent: traceparent}))
}

// TraceparentOf returns the value that names the span of ctx, or "".
func TraceparentOf(ctx context.Context) string {
	if !trace.SpanContextFromContext(ctx).IsValid() {
		return ""
	}
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	return carrier[Traceparent]
}

// Fail marks a span as failed. The reason may be another component's text, so
// only a known one is kept.
func Fail(span trace.Span, reason string) {
	if span.SetStatus(codes.Error, ""); reason != "" {
		span.SetAttributes(keyReason.String(advice.For(reason).Reason))
	}
}

// EndTurn ends the span of one turn of a task.
func EndTurn(span trace.Span, state a2a.State, reason string) {
	if state.Settled() {
		span.SetAttributes(keyState.String(string(state)))
	}
	if state == a2a.StateFailed || reason != "" {
		Fail(span, reason)
	}
	span.End()
}
