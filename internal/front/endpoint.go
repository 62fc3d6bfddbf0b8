package front

import (
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/trustcard"
)

// routes serves the delegation URLs. Their paths are credentials, so nothing here logs.
func (f *Front) routes() http.Handler {
	mux := http.NewServeMux()
	for pattern, serve := range map[string]func(http.ResponseWriter, *http.Request, *session, string){
		"POST /{token}/a2a/{agent}":            f.serveCall,
		"POST /{token}/a2a/{agent}/{$}":        f.serveCall,
		"GET /{token}/a2a/{agent}/" + cardPath: f.serveCard,
	} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			s := f.find(r.PathValue("token"))
			if s == nil {
				refuse(w, r, http.StatusNotFound, "This delegation URL is unknown, or its task has ended")
			} else if callee, err := trustcard.NewComponent(trustcard.Agent, r.PathValue("agent")); err != nil {
				refuse(w, r, http.StatusNotFound, err.Error())
			} else {
				serve(w, r, s, callee.ID())
			}
		})
	}
	mux.HandleFunc("/{token}/sam/", f.serveTools)
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		refuse(w, r, http.StatusNotFound, "Under a delegation URL, POST to /a2a/{agent} or GET /a2a/{agent}/"+cardPath)
	})
	return mux
}

func (f *Front) serveTools(w http.ResponseWriter, r *http.Request) {
	s := f.find(r.PathValue("token"))
	if s == nil {
		http.Error(w, "This delegation URL is unknown, or its task has ended", http.StatusNotFound)
		return
	}
	switch turn := s.subs.current(); {
	case f.cfg.Tools == nil:
		http.Error(w, "This agent reaches no nodes: list a hub in its calls", http.StatusForbidden)
	case turn == nil:
		http.Error(w, "The task is waiting for input, and can use tools again in its next turn", http.StatusConflict)
	default:
		r = r.WithContext(observe.Within(r.Context(), turn.Context(), r.Header.Get(observe.Traceparent)))
		http.StripPrefix("/"+s.token+"/sam", f.cfg.Tools.Proxy(turn)).ServeHTTP(w, r)
	}
}

func refuse(w http.ResponseWriter, r *http.Request, status int, text string) {
	a2ahttp.NewResponder(w, r, a2a.Request{}).Fail(status, &a2a.Error{Code: a2a.CodeInvalidRequest, Message: text})
}

func (f *Front) serveCard(w http.ResponseWriter, r *http.Request, s *session, agentID string) {
	card, err := f.mesh.Card(r.Context(), agentID)
	if err != nil {
		refuse(w, r, http.StatusNotFound, err.Error())
		return
	}
	address := f.origin + "/" + s.token + "/a2a/" + url.PathEscape(agentID)
	card.Endpoints = []a2a.Endpoint{{URL: address, Version: a2a.V1}, {URL: address, Version: a2a.V03}}
	card.Streaming, card.BearerAuth = true, false
	body, err := card.Marshal()
	if err != nil {
		refuse(w, r, http.StatusInternalServerError, err.Error())
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	_ = a2ahttp.WriteJSON(w, http.StatusOK, body) // Nobody else can be told.
}

func (f *Front) serveCall(w http.ResponseWriter, r *http.Request, s *session, agentID string) {
	body, err := a2ahttp.ReadBody(w, r, f.cfg.MaxRequestBytes)
	if _, tooLarge := errors.AsType[*a2ahttp.BodyTooLargeError](err); tooLarge {
		refuse(w, r, http.StatusRequestEntityTooLarge, err.Error())
		return
	} else if err != nil {
		refuse(w, r, http.StatusBadRequest, "The request's body could not be read")
		return
	}
	request, fault := a2ahttp.ParseRequest(r, body)
	responder := a2ahttp.NewResponder(w, r, request)
	if fault == nil {
		err = f.answer(observe.Continue(r.Context(), r.Header.Get(observe.Traceparent)), &s.subs, agentID, request, func(e a2a.Event) error { return responder.Send(a2a.Response{Event: e}) })
		fault, _ = errors.AsType[*a2a.Error](err) // Any other error means that the client has gone.
	}
	if fault != nil {
		responder.Fail(http.StatusOK, fault)
	}
}

func (f *Front) answer(ctx context.Context, subs *subTasks, agentID string, request a2a.Request, reply func(a2a.Event) error) error {
	switch request.Method {
	case a2a.ListTasks:
		return &a2a.Error{Code: a2a.CodeUnsupported, Message: "A delegation URL lists no tasks"}
	case a2a.SendMessage, a2a.SendStreamingMessage:
		follower, err := subs.send(f.group, agentID, request, observe.TraceparentOf(ctx))
		if err != nil {
			return err
		}
		return follower.Answer(ctx, request, reply)
	case a2a.CancelTask:
		if err := subs.cancel(ctx, agentID, request.TaskID); err != nil {
			return err
		}
	}
	feed, err := subs.feed(agentID, request.TaskID)
	if err != nil {
		return err
	}
	task := feed.Snapshot()
	switch {
	case request.Method != a2a.SubscribeToTask:
		return reply(a2a.Event{Task: task.WithHistory(request.HistoryLength)})
	case task.Status.State.Ended():
		return &a2a.Error{Code: a2a.CodeUnsupported, Message: "The task is " + string(task.Status.State) + ": get it instead"}
	}
	return feed.Follow().Answer(ctx, request, reply)
}
