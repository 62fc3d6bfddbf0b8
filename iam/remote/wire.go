// Package remote carries the IAM contract over the broker, as signed JSON that
// only gateways may send. [Serve] offers a regime, and [Connect] reaches one.
package remote

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/diskfull"
	"github.com/trustmesh/trustmesh/internal/service"
)

const (
	methodAuthenticate = "authenticate"
	methodAuthorise    = "authorise"
	methodAttest       = "attest"
	methodManage       = "manage"
)

// params holds the arguments of every method.
type params struct {
	Credential string          `json:"credential,omitzero"`
	Identity   iam.Identity    `json:"identity,omitzero"`
	Checks     []iam.Check     `json:"checks,omitempty"`
	Flows      []iam.Resource  `json:"flows,omitempty"`
	Operation  string          `json:"operation,omitzero"`
	Body       json.RawMessage `json:"body,omitzero"`
}

// errorTypes are tried in order, so an error that wraps several crosses as the first.
var errorTypes = []struct {
	name  string
	wraps []error
}{
	{"auth_failure_final", []error{iam.ErrAuthFailure, iam.ErrFinal}},
	{"auth_failure", []error{iam.ErrAuthFailure}},
	{"access_denied", []error{iam.ErrDenied}},
	{"not_supported", []error{iam.ErrNotSupported}},
	{"internal_final", []error{iam.ErrFinal}},
}

// refusedPrefix comes before the type of an [*iam.Error].
const refusedPrefix = "refused:"

func toWire(err error) *service.Error {
	for _, typ := range errorTypes {
		if !slices.ContainsFunc(typ.wraps, func(known error) bool { return !errors.Is(err, known) }) {
			return &service.Error{Type: typ.name, Message: err.Error()}
		}
	}
	if refusal, ok := errors.AsType[*iam.Error](err); ok {
		return &service.Error{Type: refusedPrefix + string(refusal.Type), Message: refusal.Message}
	}
	return &service.Error{Type: "internal", Message: diskfull.Explain(err).Error()}
}

func fromWire(err error) error {
	answer, ok := errors.AsType[*service.Error](err)
	if !ok {
		return err
	}
	if typ, refused := strings.CutPrefix(answer.Type, refusedPrefix); refused {
		return &iam.Error{Type: iam.ErrorType(typ), Message: answer.Message}
	}
	for _, typ := range errorTypes {
		if typ.name == answer.Type {
			return &answerError{answer.Message, typ.wraps}
		}
	}
	return err
}

type answerError struct {
	message string
	wraps   []error
}

func (e *answerError) Error() string {
	return fmt.Sprintf("%v (the IAM service says %.200q)", e.wraps[0], e.message)
}

func (e *answerError) Unwrap() []error { return e.wraps }
