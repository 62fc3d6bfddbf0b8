package observe

import (
	"cmp"
	"net/http"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
)

// StatusWriter notes the status of a response. Flushing, deadlines and hijacking
// reach the writer inside it through [http.ResponseController].
type StatusWriter struct {
	http.ResponseWriter
	status int
}

// WriteHeader skips statuses that another will follow.
func (w *StatusWriter) WriteHeader(status int) {
	if w.status == 0 && (status >= http.StatusOK || status == http.StatusSwitchingProtocols) {
		w.status = status
	}
	w.ResponseWriter.WriteHeader(status)
}

// Unwrap is for [http.ResponseController].
func (w *StatusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// Status is what the client was told.
func (w *StatusWriter) Status() int { return cmp.Or(w.status, http.StatusOK) }

// Traced gives each request a span, as a child of its traceparent header. The
// span is named for the route, since a path or a query may hold anything.
func Traced(tracer trace.Tracer, route string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, span := tracer.Start(Continue(r.Context(), r.Header.Get(Traceparent)), route, trace.WithSpanKind(trace.SpanKindServer))
		response := &StatusWriter{ResponseWriter: w}
		defer func() {
			if span.SetAttributes(attribute.Int("http.response.status_code", response.Status())); response.Status() >= http.StatusInternalServerError {
				Fail(span, "")
			}
			span.End()
		}()
		next.ServeHTTP(response, r.WithContext(ctx))
	})
}
