package p2p

import (
	"errors"
	"net/http"
	"strings"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/printable"
)

// A failed call wraps one of these, or one of package policy's four errors.
var (
	// ErrNotFound reports a service that nobody offers, or not the peer asked.
	ErrNotFound = errors.New("not found")
	// ErrUnavailable reports a provider, backend or hub that does not answer.
	ErrUnavailable = errors.New("unavailable")
	// ErrUntrusted reports a provider whose own token does not pass. It was sent no payload.
	ErrUntrusted = errors.New("untrusted provider")
)

// RefusedError is another peer's refusal. It wraps the kind that its text starts with.
type RefusedError struct{ Peer, Reason string }

func (e *RefusedError) Error() string { return e.Reason + " (said " + e.Peer + ")" }

func (e *RefusedError) Unwrap() error {
	for _, kind := range []error{policy.ErrUnauthenticated, policy.ErrUnknownKey, policy.ErrBusy, ErrNotFound, ErrUnavailable} {
		if strings.HasPrefix(e.Reason, kind.Error()+":") {
			return kind
		}
	}
	return policy.ErrDenied
}

// Reason is what a caller is told of an error. A node's own rules may name other users.
func Reason(err error) string {
	if refusal, ok := errors.AsType[*policy.Refusal](err); ok && refusal.Local {
		return refusal.Kind.Error() + ": the node's own rules do not admit this"
	}
	return tidy(err.Error())
}

func tidy(text string) string {
	return strings.Join(strings.Fields(printable.Text(printable.Clip(text, maxErrorBytes))), " ")
}

// HTTPStatus returns the status for the error of a call.
func HTTPStatus(err error) int {
	_, decided := errors.AsType[*policy.Refusal](err)
	_, refused := errors.AsType[*RefusedError](err)
	switch {
	case errors.Is(err, ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, ErrUnavailable):
		return http.StatusServiceUnavailable
	case decided || refused:
		return policy.HTTPStatus(err)
	}
	return http.StatusBadGateway
}

// WriteError answers a request with an error's status and reason.
func WriteError(w http.ResponseWriter, err error) { http.Error(w, Reason(err), HTTPStatus(err)) }

// isTemporary reports an error that says nothing about the token, so that asking again may help.
func isTemporary(err error) bool {
	return errors.Is(err, ErrUnavailable) || errors.Is(err, policy.ErrBusy) || errors.Is(err, policy.ErrUnknownKey)
}
