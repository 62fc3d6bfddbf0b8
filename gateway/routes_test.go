package gateway

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
)

var openPatterns = []string{
	"GET /health", "GET /healthz", "GET /readyz", "GET /.well-known/agent-card.json", "GET /a2a/{agent}/.well-known/agent-card.json",
}

func TestEveryRouteIsOnTheOpenListOrRefusesAnonymousCallers(t *testing.T) {
	g := &Gateway{cfg: Config{Regime: iam.DenyAll()}, log: zap.NewNop()}
	handler, err := g.mount(g.routes())
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range g.routes() {
		if (r.open != nil) != slices.Contains(openPatterns, r.pattern) {
			t.Errorf("%s and the open list disagree", r.pattern)
		}
		if r.open != nil {
			continue
		}
		method, path, _ := strings.Cut(strings.NewReplacer("{agent}", "echo", "{$}", "").Replace(r.pattern), " ")
		if r.socket != nil { // Without a credential it opens, and refuses each frame.
			path += "?token=wrong"
		}
		recorder := httptest.NewRecorder()
		if handler.ServeHTTP(recorder, httptest.NewRequestWithContext(t.Context(), method, path, nil)); recorder.Code != http.StatusUnauthorized {
			t.Errorf("%s gave %d", r.pattern, recorder.Code)
		}
	}
}

func TestARouteOutsideTheOperationTableCannotBeMounted(t *testing.T) {
	for _, keys := range [][]operationKey{nil, {opA2ASend, "tasks:burn"}} {
		if _, err := new(Gateway).mount([]route{{pattern: "POST /x", operations: keys}}); err == nil || !strings.Contains(err.Error(), "operation table") {
			t.Errorf("%q: got %v", keys, err)
		}
	}
}
