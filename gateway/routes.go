package gateway

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/trustmesh/trustmesh/iam"
)

// route is either open to all, or names the operations that it leads to.
type route struct {
	pattern    string
	open       http.HandlerFunc
	operations []operationKey
	// One of these serves the operations. A socket authenticates each frame.
	guarded func(http.ResponseWriter, *http.Request, iam.Identity)
	socket  http.HandlerFunc
}

func (g *Gateway) routes() []route {
	var framed []operationKey
	for _, s := range services {
		framed = append(framed, s.operations...)
	}
	plain := func(pattern string, name serviceName) route {
		return route{pattern: pattern, operations: services[name].operations, guarded: g.servePlain(services[name])}
	}
	return []route{
		{pattern: "GET /health", open: serveHealth},
		{pattern: "GET /healthz", open: serveHealth},
		{pattern: "GET /readyz", open: g.serveReady},
		{pattern: "GET /.well-known/agent-card.json", open: g.serveCard},
		{pattern: "GET /a2a/{agent}/.well-known/agent-card.json", open: g.serveCard},
		{pattern: "POST /a2a/{agent}", operations: services[a2aService].operations, guarded: g.serveA2A},
		{pattern: "POST /a2a/{agent}/{$}", operations: services[a2aService].operations, guarded: g.serveA2A},
		plain("POST /api/v1/flow/{agent}/service/agent", agentService),
		plain("POST /api/v1/agents", agentsService),
		plain("POST /api/v1/tasks", tasksService),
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
			mux.Handle(r.pattern, g.guard(r.guarded))
		}
	}
	return g.withCORS(mux), nil
}

func (g *Gateway) guard(next func(http.ResponseWriter, *http.Request, iam.Identity)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		who, err := g.authenticate(r.Context(), credential(r))
		if err != nil {
			writeProblem(w, g.explain(err))
			return
		}
		next(w, r, who)
	}
}

type health struct {
	Status string `json:"status"`
}

func serveHealth(w http.ResponseWriter, _ *http.Request) { writeJSON(w, http.StatusOK, health{"ok"}) }

func (g *Gateway) serveReady(w http.ResponseWriter, r *http.Request) {
	switch {
	case !g.member.Conn().Connected():
		writeJSON(w, http.StatusServiceUnavailable, health{"the broker is away"})
	case !g.tasks.Ready():
		writeJSON(w, http.StatusServiceUnavailable, health{"the task store is away, or the gateway is stopping"})
	default:
		serveHealth(w, r)
	}
}
