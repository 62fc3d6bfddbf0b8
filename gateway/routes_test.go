package gateway

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

var openPatterns = []string{
	"GET /{$}", "GET /console/{file}",
	"GET /health", "GET /healthz", "GET /readyz", "GET /.well-known/agent-card.json", "GET /a2a/{agent}/.well-known/agent-card.json",
	"GET /api/v1/platform/health", "GET /api/v1/config", "GET /api/v1/csrf-token", "GET /.well-known/jwks.json",
	"GET /api/v1/auth/login", "POST /api/v1/auth/login", "GET /api/v1/auth/callback", "POST /api/v1/auth/refresh", "POST /api/v1/auth/bootstrap",
}

func TestEveryRouteIsOnTheOpenListOrRefusesAnonymousCallers(t *testing.T) {
	self := brokertest.Member(trustcard.Gateway, "web")
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{self}})
	member := brokertest.Must(identity.Join(t.Context(), b.Dial(t, "web"), identity.Config{Namespace: b.Namespace, Component: self.Component}))
	defer member.Close()
	g := brokertest.Must(New(t.Context(), member, Config{Regime: iam.DenyAll(), Database: filepath.Join(t.TempDir(), "tasks.db")}))
	defer g.Close()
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
		if g.ServeHTTP(recorder, httptest.NewRequestWithContext(t.Context(), method, path, nil)); recorder.Code != http.StatusUnauthorized {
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
