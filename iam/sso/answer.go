package sso

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Values of [iam.SignInEvent.Operation].
const (
	opSignIn  = "sign-in"
	opRefresh = "refresh"
)

var errNoProvider = fmt.Errorf("%w: this gateway has no identity provider", iam.ErrNotSupported)

type errorBody[T any] struct {
	Error T `json:"error"`
}

type typedError struct {
	Type    iam.ErrorType `json:"type"`
	Message string        `json:"message"`
}

// conclude audits an event. It reports whether the client may have its tokens,
// and has answered if not.
func (s *SignOn) conclude(w http.ResponseWriter, event iam.SignInEvent) bool {
	if event.Err != nil {
		s.fail(w, event)
		return false
	}
	if !s.audit(event) {
		answer(w, http.StatusServiceUnavailable, errorBody[typedError]{unavailable})
		return false
	}
	return true
}

// audit outlives the request, so that hanging up hides nothing.
func (s *SignOn) audit(event iam.SignInEvent) bool {
	if s.cfg.Audit == nil {
		return true
	}
	err := s.cfg.Audit(context.WithoutCancel(event.Request.Context()), event)
	if err != nil {
		s.log.Error("could not audit a "+event.Operation+", so it fails", zap.Error(err))
	}
	return err == nil
}

func (s *SignOn) recordFailure(event iam.SignInEvent) {
	s.log.Warn("a "+event.Operation+" failed", zap.String("sub", event.User.Subject), zap.Error(event.Err))
	s.audit(event)
}

var unavailable = typedError{"unavailable", "signing in is not possible now, and the gateway's log says why"}

func (s *SignOn) fail(w http.ResponseWriter, event iam.SignInEvent) {
	s.recordFailure(event)
	switch invalid, ok := errors.AsType[*iam.Error](event.Err); {
	case errors.Is(event.Err, iam.ErrAuthFailure):
		answer(w, http.StatusUnauthorized, errorBody[string]{iam.ErrAuthFailure.Error()})
	case errors.Is(event.Err, iam.ErrDenied):
		answer(w, http.StatusForbidden, errorBody[string]{iam.ErrDenied.Error()})
	case errors.Is(event.Err, errNoProvider):
		answer(w, http.StatusNotImplemented, errorBody[typedError]{typedError{"not-supported", "this gateway has no identity provider"}})
	case ok && invalid.Type == iam.InvalidArgument:
		answer(w, http.StatusBadRequest, errorBody[typedError]{typedError{invalid.Type, invalid.Message}})
	default:
		answer(w, http.StatusServiceUnavailable, errorBody[typedError]{unavailable})
	}
}

func answer[T any](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Cache-Control", "no-store")
	body, _ := strictjson.Marshal(value)   // It holds only strings and numbers.
	_ = a2ahttp.WriteJSON(w, status, body) // A client that has gone cannot be told.
}

func redirect(w http.ResponseWriter, location string) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("Location", location)
	w.WriteHeader(http.StatusFound)
}
