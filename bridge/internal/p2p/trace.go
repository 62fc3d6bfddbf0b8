package p2p

import (
	"context"

	"github.com/libp2p/go-libp2p/core/protocol"
	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/internal/observe"
)

// reach is [Peer.open] with a span for the search and the handshake, which is
// where a node's refusal shows. What the node then serves is that span's child.
func (p *Peer) reach(ctx context.Context, call Call, proto protocol.ID) (c channel, traceparent string, err error) {
	if trace.SpanContextFromContext(ctx).IsValid() && call.Service.Validate() == nil {
		var span trace.Span
		ctx, span = observe.From(ctx).Tracer.Start(ctx, "reach "+call.Service.String(), trace.WithSpanKind(trace.SpanKindClient))
		defer func() {
			if err != nil {
				observe.Fail(span, "")
			}
			span.End()
		}()
	}
	c, err = p.open(ctx, call, proto)
	return c, observe.TraceparentOf(ctx), err
}
