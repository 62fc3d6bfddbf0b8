package gateway_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/gateway"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestTheMiddlewareGuardsAnotherService(t *testing.T) {
	w := start(t, "")
	m := brokertest.Must(gateway.NewMiddleware(w.join(trustcard.Gateway, "web"), gateway.MiddlewareConfig{Regime: w.regime, OpenPaths: []string{"/oauth/callback"}}))
	defer m.Close()
	greet := http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		user, ok := gateway.UserOf(r.Context())
		_, _ = io.WriteString(out, fmt.Sprint("ran for ", user.Subject, " ", ok))
	})
	mux := http.NewServeMux()
	mux.Handle("/", greet)
	mux.Handle("/admin", m.Require(iam.Check{Capability: iam.CapTrustAdmin}, greet))
	service, gatewayURL := httptest.NewServer(m.Wrap(mux)), w.GatewayURL
	defer service.Close()

	w.GatewayURL = service.URL
	w.expect("/oauth/callback", "", "", 200, "ran for  false")
	for _, path := range []string{"/", "/oauth/callback/", "/oauth%2Fcallback", "/admin"} {
		w.expect(path, "", "", 401, `{"error":"auth failure"}`)
	}
	w.expect("/", breaking, "", 503)
	w.expect("/", owner, "", 200, "ran for owner true")
	w.expect("/admin", owner, "", 403, `{"error":"access denied"}`)
	w.expect("/admin", overseer, "", 200, "ran for overseer")
	if r := w.do("POST", "/", "", "", "Cookie", "access_token="+owner); r.status != 403 {
		t.Errorf("a cookie without a CSRF token gave %+v", r)
	}

	w.GatewayURL = gatewayURL
	w.regime.revoked.Store(new(owner))
	w.expect(revocationsPath, overseer, `{"kind":"user","name":"owner"}`, 200)
	w.GatewayURL = service.URL
	brokertest.Until(t, "the revocation to empty the cache", func() bool { return w.do("GET", "/", owner, "").status == 401 })
}

func TestDevelopmentModeServesOnlyThisMachine(t *testing.T) {
	w := start(t, "")
	w.serve(gateway.Config{Development: true})
	w.expect(plainEcho, "", guarded[plainEcho], 200)
	w.expect("/api/v1/tasks", "anything", `{"operation":"list"}`, 200, `"sub":"sam_dev_user"`, "Sam Dev User", "sam@dev.local")
	w.dial("").expect(echoFrame, `"answer":"hi"`)
	for _, header := range [][]string{{"Origin", "https://elsewhere.test"}, {"X-Forwarded-For", "203.0.113.7"}} {
		if r := w.do("POST", plainEcho, "", guarded[plainEcho], header...); r.status != 403 {
			t.Errorf("%s gave %+v", header, r)
		}
	}
	g := brokertest.Must(gateway.New(t.Context(), w.join(trustcard.Gateway, "web"), gateway.Config{
		Regime: iam.DenyAll(), Development: true, Database: filepath.Join(t.TempDir(), "tasks.db"),
	}))
	defer g.Close()
	for host, remote := range map[string]string{"rebound.test": "127.0.0.1:1", "localhost": "203.0.113.7:1"} {
		request, answer := httptest.NewRequestWithContext(t.Context(), "GET", "http://"+host+"/healthz", nil), httptest.NewRecorder()
		request.RemoteAddr = remote
		if g.ServeHTTP(answer, request); answer.Code != 403 {
			t.Errorf("%s from %s gave %d", host, remote, answer.Code)
		}
	}
	listener := brokertest.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	if err := g.Serve(t.Context(), claimsAnyAddress{listener}); err == nil || !strings.Contains(err.Error(), "loopback") {
		t.Errorf("got %v", err)
	}
	w.expectRan(2)
}

type claimsAnyAddress struct{ net.Listener }

func (claimsAnyAddress) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4zero, Port: 8080} }
