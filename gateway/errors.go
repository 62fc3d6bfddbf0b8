package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/taskrun"
	"github.com/trustmesh/trustmesh/internal/taskstore"
)

// problem is an error that a client may see.
type problem struct {
	status int
	// fault is the same in A2A's terms, if A2A has a code for it.
	fault *a2a.Error

	Type       string `json:"type"`
	Message    string `json:"message"`
	Reason     string `json:"reason,omitzero"`
	TaskID     string `json:"task_id,omitzero"`
	RetryAfter int    `json:"retry_after,omitzero"` // in seconds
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

func errNoAgent(id string) *problem { return notFound("there is no agent %.70q in this mesh", id) }

func unavailable(cause error) *problem {
	p := newProblem(http.StatusServiceUnavailable, "unavailable", "%v", cause)
	if p.RetryAfter = 1; errors.Is(cause, context.Canceled) {
		p.Message = "the request was cut short"
	}
	return p
}

// clientLeft marks a failure to write to a client, which is no fault of ours.
func clientLeft(err error) error {
	if err != nil {
		return errors.Join(context.Canceled, err)
	}
	return nil
}

// explain turns any error into one that a client may see.
func (e *enforcer) explain(err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	if fault, ok := errors.AsType[*a2a.Error](err); ok {
		return fromA2A(fault)
	}
	if cut, ok := errors.AsType[*taskrun.Interrupted](err); ok {
		p := unavailable(cut)
		p.TaskID = cut.TaskID
		return p
	}
	_, overBroker := errors.AsType[*broker.TooLargeError](err)
	_, overHTTP := errors.AsType[*a2ahttp.BodyTooLargeError](err)
	switch {
	case overHTTP || overBroker:
		return newProblem(http.StatusRequestEntityTooLarge, "too-large", "%v", err)
	case errors.Is(err, taskstore.ErrNotFound):
		return fromA2A(&a2a.Error{Code: a2a.CodeTaskNotFound, Message: "Task not found"})
	case errors.Is(err, taskstore.ErrPageToken):
		return fromA2A(&a2a.Error{Code: a2a.CodeInvalidParams, Message: "Invalid params: " + err.Error()})
	case errors.Is(err, taskrun.ErrFull), errors.Is(err, taskrun.ErrStopping), errors.Is(err, taskrun.ErrStore), errors.Is(err, context.Canceled):
		return unavailable(err)
	}
	e.log.Error("a request failed", zap.Error(err))
	return newProblem(http.StatusInternalServerError, "internal-error", "the request failed; the gateway's log has the cause")
}

func fromA2A(fault *a2a.Error) *problem {
	p := badRequest("%s", fault.Message)
	switch fault.Code {
	case a2a.CodeTaskNotFound:
		p = notFound("%s", fault.Message)
	case a2a.CodeTaskNotCancelable, a2a.CodeUnsupported:
		p = newProblem(http.StatusConflict, "conflict", "%s", fault.Message)
	case a2a.CodeServer:
		p = unavailable(fault)
	}
	p.fault, p.Reason = fault, fault.Reason()
	return p
}

// MarshalJSON writes the two fixed answers as bare strings.
func (p *problem) MarshalJSON() ([]byte, error) {
	if p.Type == "" {
		return strictjson.Marshal(p.Message)
	}
	type fields problem
	return strictjson.Marshal((*fields)(p))
}

func (p *problem) setHeaders(w http.ResponseWriter) {
	if p.status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	if p.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(p.RetryAfter))
	}
}

type errorBody struct {
	Error *problem `json:"error"`
}

func writeProblem(w http.ResponseWriter, p *problem) {
	p.setHeaders(w)
	writeJSON(w, p.status, errorBody{p})
}

func writeJSON[T any](w http.ResponseWriter, status int, value T) {
	body, err := strictjson.Marshal(value)
	if err != nil {
		status, body = http.StatusInternalServerError, []byte(`{"error":{"type":"internal-error","message":"the answer could not be written"}}`)
	}
	_ = a2ahttp.WriteJSON(w, status, body) // A client that has left cannot be told.
}
