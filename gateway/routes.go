package gateway

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/trustmesh/trustmesh/gateway/internal/console"
	"github.com/trustmesh/trustmesh/internal/iamcache"
)

// route is either open to all, or names the operations that it leads to.
type route struct {
	pattern    string
	open       http.HandlerFunc
	operations []operationKey
	// One of these serves the operations. A socket authenticates each frame.
	guarded func(http.ResponseWriter, *http.Request, *iamcache.Caller)
	socket  http.HandlerFunc
	// first, if set, adds headers before a guarded route's caller is known.
	first http.HandlerFunc
}

func (g *Gateway) routes() []route {
	var framed []operationKey
	for _, s := range services {
		framed = append(framed, s.operations...)
	}
	plain := func(pattern string, s service) route {
		return route{pattern: pattern, operations: s.operations, guarded: g.servePlain(s)}
	}
	return []route{
		{pattern: "GET /{$}", open: console.Serve},
		{pattern: "GET /console/{file}", open: console.Serve},
		{pattern: "GET /health", open: serveHealth},
		{pattern: "GET /healthz", open: serveHealth},
		{pattern: "GET /api/v1/platform/health", open: serveHealth},
		{pattern: "GET /readyz", open: g.metrics.ServeReady},
		{pattern: "GET /api/v1/config", open: g.serveConfig},
		{pattern: "GET /api/v1/csrf-token", open: serveCSRFToken},
		{pattern: "GET /api/v1/auth/login", open: g.signOn(SignOn.Login)},
		{pattern: "GET /api/v1/auth/callback", open: g.signOn(SignOn.Callback)},
		{pattern: "POST /api/v1/auth/refresh", open: g.signOn(SignOn.Refresh)},
		{pattern: "POST /api/v1/auth/login", open: g.serveAnonymous("login")},
		{pattern: "POST /api/v1/auth/bootstrap", open: g.serveAnonymous("bootstrap")},
		{pattern: "GET /.well-known/jwks.json", open: g.serveJWKS},
		{pattern: "GET /.well-known/agent-card.json", open: g.serveCard},
		{pattern: "GET /a2a/{agent}/.well-known/agent-card.json", open: g.serveCard},
		{pattern: "POST /a2a/{agent}", operations: services[a2aService].operations, guarded: g.serveA2A},
		{pattern: "POST /a2a/{agent}/{$}", operations: services[a2aService].operations, guarded: g.serveA2A},
		plain("POST /api/v1/flow/{agent}/service/agent", services[agentService]),
		plain("POST /api/v1/agents", services[agentsService]),
		plain("POST /api/v1/tasks", services[tasksService]),
		plain("POST /api/v1/iam", services[iamService]),
		plain("POST /api/v1/auth/change-password", only(opChangePassword)),
		{pattern: "POST /api/v1/auth/logout", operations: []operationKey{opLogout}, first: g.clearingCookies, guarded: g.servePlain(only(opLogout))},
		{pattern: "GET /api/v1/capabilities", operations: []operationKey{opCapabilities}, guarded: g.serveDocument(opCapabilities)},
		{pattern: "GET /api/v1/platform/mesh", operations: []operationKey{opMeshGet}, guarded: g.serveDocument(opMeshGet)},
		{pattern: "GET /api/v1/platform/cards", operations: []operationKey{opCardsList}, guarded: g.serveDocument(opCardsList)},
		{pattern: "GET /api/v1/platform/revocations", operations: []operationKey{opRevocationsList}, guarded: g.serveDocument(opRevocationsList)},
		plain("POST /api/v1/platform/revocations", service{[]operationKey{opRevoke, opLift}, parseRevocation}),
		{pattern: "GET /api/v1/platform/audit", operations: []operationKey{opAuditList}, guarded: g.serveAudit},
		{pattern: "GET /api/v1/platform/refusals", operations: []operationKey{opRefusalsList}, guarded: g.serveDocument(opRefusalsList)},
		{pattern: "GET /metrics", operations: []operationKey{opMetricsRead}, guarded: g.serveMetrics},
		{pattern: "GET /api/v1/socket", operations: framed, socket: g.serveSocket},
	}
}

func (g *Gateway) mount(routes []route) (http.Handler, error) {
	mux := http.NewServeMux()
	for _, r := range routes {
		undeclared := len(r.operations) == 0 || slices.ContainsFunc(r.operations, func(key operationKey) bool { return operations[key].capability == "" })
		switch {
		case r.open != nil:
			mux.Handle(r.pattern, r.open)
		case undeclared:
			return nil, fmt.Errorf("the route %s is not open, and has no entry in the operation table", r.pattern)
		case r.socket != nil:
			mux.Handle(r.pattern, r.socket)
		default:
			mux.Handle(r.pattern, g.traced(r.pattern, g.guard(r)))
		}
	}
	if g.cfg.Development {
		return g.withCORS(g.onlyLocal(mux)), nil
	}
	return g.withCORS(mux), nil
}

func (g *Gateway) guard(to route) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Set("Cache-Control", "no-store"); to.first != nil {
			to.first(w, r)
		}
		who, err := g.admit(r)
		if err != nil {
			writeProblem(w, g.explain(err))
			return
		}
		to.guarded(w, r, who)
	}
}

type health struct {
	Status string `json:"status"`
}

func serveHealth(w http.ResponseWriter, _ *http.Request) { writeJSON(w, http.StatusOK, health{"ok"}) }
