package gateway

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
)

// route is either open to all, or names the operations that it leads to.
type route struct {
	pattern    string
	open       http.HandlerFunc
	operations []operationKey
	guarded    func(http.ResponseWriter, *http.Request, iam.Identity)
}

func (g *Gateway) routes() []route {
	return []route{
		{pattern: "GET /health", open: serveHealth},
		{pattern: "GET /healthz", open: serveHealth},
		{pattern: "GET /readyz", open: g.serveReady},
		{pattern: "GET /a2a/{agent}/.well-known/agent-card.json", open: g.serveCard},
		{pattern: "POST /a2a/{agent}", operations: []operationKey{opSend}, guarded: g.serveA2A},
	}
}

func (g *Gateway) mount(routes []route) (http.Handler, error) {
	mux := http.NewServeMux()
	for _, r := range routes {
		if r.open != nil {
			mux.Handle(r.pattern, r.open)
			continue
		}
		declared := len(r.operations) > 0
		for _, key := range r.operations {
			declared = declared && operations[key].capability != ""
		}
		if !declared {
			return nil, fmt.Errorf("the route %s is not open, and has no entry in the operation table", r.pattern)
		}
		mux.HandleFunc(r.pattern, func(w http.ResponseWriter, request *http.Request) {
			who, err := g.authenticate(request.Context(), credential(request))
			if err != nil {
				writeProblem(w, g.explain(err))
				return
			}
			r.guarded(w, request, who)
		})
	}
	return mux, nil
}

type health struct {
	Status string `json:"status"`
}

func serveHealth(w http.ResponseWriter, _ *http.Request) { writeJSON(w, http.StatusOK, health{"ok"}) }

func (g *Gateway) serveReady(w http.ResponseWriter, r *http.Request) {
	if !g.member.Conn().Connected() {
		writeJSON(w, http.StatusServiceUnavailable, health{"the broker is away"})
		return
	}
	serveHealth(w, r)
}

func (g *Gateway) serveCard(w http.ResponseWriter, r *http.Request) {
	agent, ok := g.agent(r.PathValue("agent"))
	if !ok {
		writeProblem(w, notFound("there is no agent %.70q in this mesh", r.PathValue("agent")))
		return
	}
	card, err := g.directory.Lookup(r.Context(), agent.component)
	if err != nil {
		writeProblem(w, newProblem(http.StatusServiceUnavailable, "unavailable", "%v", err))
		return
	}
	url := "http://" + r.Host + "/a2a/" + agent.ID
	card.Endpoints, card.Streaming, card.BearerAuth = []a2a.Endpoint{{URL: url, Version: a2a.V1}, {URL: url, Version: a2a.V03}}, true, true
	body, err := card.Marshal()
	if err != nil {
		writeProblem(w, g.explain(err))
		return
	}
	_ = a2ahttp.WriteJSON(w, http.StatusOK, body)
}

func (g *Gateway) serveA2A(w http.ResponseWriter, r *http.Request, who iam.Identity) {
	var args a2a.Request
	var fault *a2a.Error
	body, err := a2ahttp.ReadBody(w, r, g.member.Conn().MaxMessageBytes())
	if err == nil {
		args, fault = a2ahttp.ParseRequest(r, body)
	}
	out := a2ahttp.NewResponder(w, r, args)
	if err == nil && fault == nil && (!args.Method.Sends() || args.ReturnImmediately || args.Message.TaskID != "") {
		fault = &a2a.Error{Code: a2a.CodeUnsupported, Message: "This gateway keeps no tasks: send a new message, blocking or streaming"}
	}
	if err == nil && fault == nil {
		err = g.invoke(r.Context(), who, &invocation{key: opSend, flow: r.PathValue("agent"), args: args, reply: out.Send})
		fault, _ = errors.AsType[*a2a.Error](err)
	}
	switch {
	case r.Context().Err() != nil:
	case fault != nil:
		out.Fail(http.StatusOK, fault)
	case err != nil:
		p := g.explain(err)
		if fault, ok := p.rpc(); ok || out.Streaming() {
			out.Fail(p.status, fault)
		} else {
			writeProblem(w, p)
		}
	}
}
