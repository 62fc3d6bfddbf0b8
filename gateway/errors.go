package gateway

import (
	"errors"
	"fmt"
	"net/http"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// problem is an error that a client may see.
type problem struct {
	status  int
	Type    string `json:"type"`
	Message string `json:"message"`
}

func (p *problem) Error() string { return p.Message }

// These two say nothing of their cause, which goes to the log.
var (
	errAuthFailure  = &problem{status: http.StatusUnauthorized, Message: "auth failure"}
	errAccessDenied = &problem{status: http.StatusForbidden, Message: "access denied"}
)

func newProblem(status int, typ, format string, args ...any) *problem {
	return &problem{status: status, Type: typ, Message: fmt.Sprintf(format, args...)}
}

func badRequest(format string, args ...any) *problem {
	return newProblem(http.StatusBadRequest, "invalid-argument", format, args...)
}

func notFound(format string, args ...any) *problem {
	return newProblem(http.StatusNotFound, "not-found", format, args...)
}

// explain turns any error into one that a client may see.
func (g *Gateway) explain(err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	_, overBroker := errors.AsType[*broker.TooLargeError](err)
	if _, overHTTP := errors.AsType[*a2ahttp.BodyTooLargeError](err); overHTTP || overBroker {
		return newProblem(http.StatusRequestEntityTooLarge, "too-large", "%v", err)
	}
	g.log.Error("a request failed", zap.Error(err))
	return newProblem(http.StatusInternalServerError, "internal-error", "the request failed; the gateway's log has the cause")
}

// rpc is the problem as a JSON-RPC error, unless its form is fixed.
func (p *problem) rpc() (*a2a.Error, bool) {
	code := a2a.CodeInvalidRequest
	switch {
	case p.status == http.StatusNotFound:
		code = a2a.CodeMethodNotFound
	case p.status >= http.StatusInternalServerError:
		code = a2a.CodeInternal
	}
	return &a2a.Error{Code: code, Message: p.Message}, p.Type != ""
}

type errorBody[T any] struct {
	Error T `json:"error"`
}

func writeProblem(w http.ResponseWriter, p *problem) {
	if p.status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	if p.Type == "" {
		writeJSON(w, p.status, errorBody[string]{p.Message})
		return
	}
	writeJSON(w, p.status, errorBody[*problem]{p})
}

func writeJSON[T any](w http.ResponseWriter, status int, value T) {
	body, err := strictjson.Marshal(value)
	if err != nil {
		status, body = http.StatusInternalServerError, []byte(`{"error":{"type":"internal-error","message":"the answer could not be written"}}`)
	}
	_ = a2ahttp.WriteJSON(w, status, body) // A client that has left cannot be told.
}
