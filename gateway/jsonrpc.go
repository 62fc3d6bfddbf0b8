package gateway

import (
	"cmp"
	"net/http"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/iamcache"
)

var a2aOperations = map[a2a.Method]operationKey{
	a2a.SendMessage: opA2ASend, a2a.SendStreamingMessage: opA2ASend, a2a.GetTask: opA2AGet,
	a2a.ListTasks: opA2AList, a2a.CancelTask: opA2ACancel, a2a.SubscribeToTask: opA2ASubscribe,
}

// a2aResponse gives a result the form that an A2A request expects.
func a2aResponse(request a2a.Request, r result) a2a.Response {
	response := a2a.Response{ID: request.ID, Event: r.event}
	switch {
	case r.record != nil:
		response.Task = r.record.WithHistory(request.HistoryLength)
	case r.page != nil:
		response.List = &a2a.TaskList{NextPageToken: r.page.NextToken, PageSize: r.page.Size, Total: r.page.Total}
		for _, record := range r.page.Records {
			response.List.Tasks = append(response.List.Tasks, record.WithHistory(request.HistoryLength))
		}
	}
	return response
}

// serveA2A answers with HTTP 200 whatever A2A has a code for. The rest keeps its
// status too, for proxies and clients that retry.
func (g *Gateway) serveA2A(w http.ResponseWriter, r *http.Request, who *iamcache.Caller) {
	var args a2a.Request
	body, err := readBody(w, r, g.member.Conn().MaxMessageBytes())
	if err == nil {
		var fault *a2a.Error
		if args, fault = a2ahttp.ParseRequest(r, body); fault != nil {
			err = fault
		}
	}
	out := a2ahttp.NewResponder(w, r, args)
	if err == nil {
		defer out.KeepOpen(r.Context())()
		err = g.invoke(r.Context(), who, &invocation{
			key: a2aOperations[args.Method], address: address{Flow: r.PathValue("agent")}, args: args,
			reply: func(res result) error { return clientLeft(out.Send(a2aResponse(args, res))) },
		})
	}
	if err == nil || r.Context().Err() != nil {
		return
	}
	switch p := g.explain(err); {
	case p.fault != nil:
		out.Fail(http.StatusOK, p.fault)
	case out.Streaming():
		out.Fail(p.status, p.rpc())
	case p.Type == "":
		writeProblem(w, p)
	default:
		p.setHeaders(w)
		out.Fail(p.status, p.rpc())
	}
}

// rpc is a problem that A2A has no code for, as a JSON-RPC error.
func (p *problem) rpc() *a2a.Error {
	code := a2a.CodeInvalidRequest
	switch {
	case p.status == http.StatusNotFound:
		code = a2a.CodeMethodNotFound
	case p.status == http.StatusTooManyRequests, p.status == http.StatusServiceUnavailable:
		code = a2a.CodeServer
	case p.status >= http.StatusInternalServerError:
		code = a2a.CodeInternal
	}
	return a2a.NewError(code, p.Message, cmp.Or(p.Type, p.Message), p.TaskID)
}
