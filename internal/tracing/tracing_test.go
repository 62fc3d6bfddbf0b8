package tracing_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/internal/tracing"
	"github.com/trustmesh/trustmesh/trustcard"
)

// export makes one span under some variables, in which URL stands for a collector.
func export(t *testing.T, collector http.HandlerFunc, variables string) (recorded bool, logs *observer.ObservedLogs, err error) {
	server := httptest.NewServer(collector)
	defer server.Close()
	for _, name := range []string{"TRACES_EXPORTER", "SDK_DISABLED", "EXPORTER_OTLP_ENDPOINT", "EXPORTER_OTLP_TRACES_ENDPOINT"} {
		t.Setenv("OTEL_"+name, "")
	}
	for pair := range strings.FieldsSeq(strings.ReplaceAll(variables, "URL", server.URL)) {
		name, value, _ := strings.Cut(pair, "=")
		t.Setenv("OTEL_"+name, value)
	}
	core, logs := observer.New(zap.InfoLevel)
	exporter, err := tracing.FromEnv(t.Context(), zap.New(core))
	if err != nil {
		return false, logs, err
	}
	defer exporter.Close()
	self, _ := trustcard.NewComponent(trustcard.Agent, "billing")
	_, span := exporter.Tracer(self).Start(t.Context(), "work")
	defer span.End()
	return span.IsRecording(), logs, err
}

func TestVariables(t *testing.T) {
	for variables, want := range map[string]struct{ sent, err string }{
		"":                       {},
		"SERVICE_NAME=something": {},
		"EXPORTER_OTLP_ENDPOINT=URL SDK_DISABLED=TRUE":                         {},
		"EXPORTER_OTLP_ENDPOINT=URL TRACES_EXPORTER=none":                      {},
		"EXPORTER_OTLP_ENDPOINT=URL TRACES_SAMPLER=always_off":                 {},
		"EXPORTER_OTLP_ENDPOINT=URL":                                           {sent: "/v1/traces application/x-protobuf"},
		"EXPORTER_OTLP_ENDPOINT=URL EXPORTER_OTLP_PROTOCOL=http/json":          {sent: "application/json"},
		"EXPORTER_OTLP_ENDPOINT=URL SERVICE_NAME=renamed":                      {sent: "renamed"},
		"EXPORTER_OTLP_TRACES_ENDPOINT=URL/in EXPORTER_OTLP_HEADERS=Key=a%20b": {sent: "/in application/x-protobuf a b"},
		"EXPORTER_OTLP_ENDPOINT=URL EXPORTER_OTLP_PROTOCOL=grpc":               {err: "http/protobuf"},
		"EXPORTER_OTLP_ENDPOINT=URL TRACES_EXPORTER=zipkin":                    {err: "use otlp or none"},
		"EXPORTER_OTLP_ENDPOINT=URL/%hunter2":                                  {err: "must be an http or https URL"},
		"EXPORTER_OTLP_ENDPOINT=URL EXPORTER_OTLP_HEADERS=Key=%hunter2":        {err: "name=value pairs"},
	} {
		t.Run(variables, func(t *testing.T) {
			requests := make(chan string, 10)
			recorded, _, err := export(t, func(_ http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				requests <- fmt.Sprintln(r.URL.Path, r.Header.Get("Content-Type"), r.Header.Get("Key"), string(body))
			}, variables)
			if text := fmt.Sprint(err); (err != nil) != (want.err != "") || !strings.Contains(text, want.err) || strings.Contains(text, "hunter2") {
				t.Errorf("got %v", err)
			}
			if recorded != (want.sent != "") || recorded != (len(requests) == 1) {
				t.Fatalf("recorded is %t, with %d requests", recorded, len(requests))
			}
			if !recorded {
				return
			}
			if got := <-requests; !strings.Contains(got, want.sent) {
				t.Errorf("sent %q", got)
			}
		})
	}
}

func TestACollectorThatHangsDoesNotHoldUpTheStop(t *testing.T) {
	_, logs, err := export(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	}, "EXPORTER_OTLP_ENDPOINT=URL EXPORTER_OTLP_TIMEOUT=3600000 BSP_EXPORT_TIMEOUT=3600000")
	if err != nil || logs.FilterMessageSnippet("could not send traces").Len() != 1 {
		t.Errorf("got %v, and the log %v", err, logs.All())
	}
}
