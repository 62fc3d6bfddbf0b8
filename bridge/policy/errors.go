package policy

import (
	"errors"
	"fmt"
	"net/http"
)

// Every error of a decision is a [*Refusal] that wraps one of these.
var (
	// ErrUnauthenticated reports a token that is missing, malformed, forged,
	// expired or another peer's.
	ErrUnauthenticated = errors.New("unauthenticated")
	// ErrUnknownKey reports a token that none of the view's keys signed. The hub
	// may have rotated: fetch its keys, at a limited rate, and ask again.
	ErrUnknownKey = errors.New("unknown root key")
	// ErrDenied reports a valid token that is banned, revoked or not enough.
	ErrDenied = errors.New("denied")
	// ErrBusy reports overload or a time-out, and says nothing about the token.
	ErrBusy = errors.New("no decision in time")
)

// Refusal says why a token was not accepted.
type Refusal struct {
	// Kind is one of this package's four errors.
	Kind error
	// Rule is the deciding rule, or the reason in words. It holds no secret.
	Rule string
	// Local says that Rule quotes the node's own file, which may name other users.
	Local bool
}

func (r *Refusal) Error() string { return r.Kind.Error() + ": " + r.Rule }

func (r *Refusal) Unwrap() error { return r.Kind }

func refuse(kind error, format string, args ...any) *Refusal {
	return &Refusal{Kind: kind, Rule: fmt.Sprintf(format, args...)}
}

// HTTPStatus returns 401, 403 or 503 for the error of a decision.
func HTTPStatus(err error) int {
	switch {
	case errors.Is(err, ErrUnauthenticated), errors.Is(err, ErrUnknownKey):
		return http.StatusUnauthorized
	case errors.Is(err, ErrBusy):
		return http.StatusServiceUnavailable
	}
	return http.StatusForbidden
}
