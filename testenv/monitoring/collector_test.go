package monitoring_test

import (
	"bytes"
	"encoding/hex"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/trustmesh/trustmesh/internal/brokertest"
)

// collector takes OTLP over HTTP from every mesh that the test starts.
type collector struct {
	mu    sync.Mutex
	raw   []byte
	spans []span
}

type span struct {
	*tracepb.Span
	service string
}

func (s span) attribute(key string) string {
	for _, a := range s.Attributes {
		if a.Key == key {
			return a.Value.GetStringValue()
		}
	}
	return ""
}

func startCollector(t *testing.T) *collector {
	c := &collector{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		var request collectorpb.ExportTraceServiceRequest
		if err := proto.Unmarshal(body, &request); err != nil || r.URL.Path != "/v1/traces" {
			t.Errorf("%s got %v", r.URL, err)
		}
		c.keep(body, &request)
		w.Header().Set("Content-Type", "application/x-protobuf")
	}))
	t.Cleanup(server.Close)
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", server.URL)
	t.Setenv("OTEL_BSP_SCHEDULE_DELAY", "20")
	return c
}

func (c *collector) keep(body []byte, request *collectorpb.ExportTraceServiceRequest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.raw = append(c.raw, body...)
	for _, from := range request.ResourceSpans {
		service := span{Span: &tracepb.Span{Attributes: from.Resource.Attributes}}.attribute("service.name")
		for _, scope := range from.ScopeSpans {
			for _, s := range scope.Spans {
				c.spans = append(c.spans, span{s, service})
			}
		}
	}
}

// lineage waits for a line of spans, each "service: name" and the child of the
// one before. The first is the child of parent, in hex.
func (c *collector) lineage(t *testing.T, parent string, names ...string) (line []span) {
	t.Helper()
	for _, name := range names {
		brokertest.Until(t, "the collector has "+name+" in its place", func() bool {
			c.mu.Lock()
			defer c.mu.Unlock()
			i := slices.IndexFunc(c.spans, func(s span) bool {
				return s.service+": "+s.Name == name && hex.EncodeToString(s.ParentSpanId) == parent && (line == nil || bytes.Equal(s.TraceId, line[0].TraceId))
			})
			if i >= 0 {
				line, parent = append(line, c.spans[i]), hex.EncodeToString(c.spans[i].SpanId)
			}
			return i >= 0
		})
	}
	return line
}

func (c *collector) neverSaw(t *testing.T, secrets ...string) {
	t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, secret := range secrets {
		if strings.Contains(string(c.raw), secret) {
			t.Errorf("a span holds %q", secret)
		}
	}
}
