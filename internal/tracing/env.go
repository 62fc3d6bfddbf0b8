package tracing

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"strings"

	"golang.org/x/net/http/httpguts"
)

const (
	general   = "OTEL_EXPORTER_OTLP_"
	forTraces = "OTEL_EXPORTER_OTLP_TRACES_"
)

func env(name string) string { return strings.TrimSpace(os.Getenv(name)) }

// wanted reports whether the variables ask for traces. It refuses what the
// exporter would print, secrets and all, and then replace with a default.
func wanted() (bool, error) {
	exporter := strings.ToLower(env("OTEL_TRACES_EXPORTER"))
	switch {
	case strings.EqualFold(env("OTEL_SDK_DISABLED"), "true"), exporter == "none":
		return false, nil
	case exporter == "" && env(general+"ENDPOINT")+env(forTraces+"ENDPOINT") == "":
		return false, nil
	case exporter != "" && exporter != "otlp":
		return false, fmt.Errorf("OTEL_TRACES_EXPORTER is %.30q: use otlp or none", exporter)
	}
	if p := cmp.Or(env(forTraces+"PROTOCOL"), env(general+"PROTOCOL")); p != "" && p != "http/protobuf" && p != "http/json" {
		return false, fmt.Errorf("the OTLP protocol is %.30q: set %sPROTOCOL to http/protobuf, and use the collector's HTTP port, usually 4318", p, forTraces)
	}
	for _, prefix := range []string{general, forTraces} {
		if err := cmp.Or(checkEndpoint(prefix+"ENDPOINT"), checkHeaders(prefix+"HEADERS")); err != nil {
			return false, err
		}
	}
	return true, nil
}

func checkEndpoint(name string) error {
	if u, err := url.Parse(env(name)); env(name) != "" && (err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https") {
		return fmt.Errorf("%s must be an http or https URL, such as http://127.0.0.1:4318", name)
	}
	return nil
}

func checkHeaders(name string) error {
	if env(name) == "" {
		return nil
	}
	for pair := range strings.SplitSeq(env(name), ",") {
		key, encoded, found := strings.Cut(pair, "=")
		value, err := url.PathUnescape(encoded)
		if !found || err != nil || !httpguts.ValidHeaderFieldName(strings.TrimSpace(key)) || !httpguts.ValidHeaderFieldValue(value) {
			return fmt.Errorf("%s must be name=value pairs joined by commas, with each value percent-encoded", name)
		}
	}
	return nil
}
