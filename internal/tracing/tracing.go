// Package tracing sends spans to an OTLP/HTTP collector, as the standard OTEL_*
// variables say. It sets no global. Start with [FromEnv].
package tracing

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Scope names the instrumentation in every span.
const Scope = "github.com/trustmesh/trustmesh"

const (
	// How long a collector that is away can hold up a shutdown.
	flushTimeout  = 3 * time.Second
	logInterval   = time.Minute
	maxErrorBytes = 300
)

// Exporter is one process's queue of spans. A full queue drops them, and never
// holds up a task. The zero value records nothing.
type Exporter struct {
	spans sdk.SpanProcessor
	abort context.CancelFunc
}

// FromEnv returns an exporter that records nothing unless the variables ask for
// traces. An error means that they are set wrong.
func FromEnv(ctx context.Context, log *zap.Logger) (Exporter, error) {
	if on, err := wanted(); err != nil || !on {
		return Exporter{}, err
	}
	client, err := otlptracehttp.New(ctx)
	if err != nil {
		return Exporter{}, fmt.Errorf("the OTEL_EXPORTER_OTLP_* variables: %w", err)
	}
	life, abort := context.WithCancel(context.WithoutCancel(ctx))
	return Exporter{sdk.NewBatchSpanProcessor(&sender{SpanExporter: client, life: life, log: log, warn: rate.Sometimes{Interval: logInterval}}), abort}, nil
}

// Tracer returns a component's tracer. Each is a service of its own, named by
// its id unless the variables name it.
func (e Exporter) Tracer(self trustcard.Component) trace.Tracer {
	if e.spans == nil {
		return noop.Tracer{}
	}
	own := resource.NewSchemaless(attribute.String("service.name", self.ID()), attribute.String("trustmesh.component", self.String()))
	if merged, err := resource.Merge(own, resource.Environment()); err == nil {
		own = merged
	}
	return sdk.NewTracerProvider(sdk.WithResource(own), sdk.WithSpanProcessor(e.spans)).Tracer(Scope)
}

// Close sends what is queued.
func (e Exporter) Close() {
	if e.spans == nil {
		return
	}
	defer e.abort()
	defer time.AfterFunc(flushTimeout, e.abort).Stop()
	_ = e.spans.Shutdown(context.Background()) // The sender has logged any failure.
}

// sender keeps failures from OpenTelemetry's global handler, which would print each.
type sender struct {
	sdk.SpanExporter
	life context.Context
	log  *zap.Logger
	warn rate.Sometimes
}

func (s *sender) ExportSpans(ctx context.Context, spans []sdk.ReadOnlySpan) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	if err := s.SpanExporter.ExportSpans(ctx, spans); err != nil {
		if request, ok := errors.AsType[*url.Error](err); ok {
			err = request.Err
		}
		s.warn.Do(func() {
			s.log.Warn("could not send traces: check OTEL_EXPORTER_OTLP_ENDPOINT and the collector", zap.String("error", printable.Clip(err.Error(), maxErrorBytes)))
		})
	}
	return nil
}
