// Package remote carries the IAM contract over the broker, as signed JSON that
// only gateways may send. [Serve] offers a regime, and [Connect] reaches one.
package remote

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/trustmesh/trustmesh/iam"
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

var errorTypes = map[string]error{
	"auth_failure":  iam.ErrAuthFailure,
	"access_denied": iam.ErrDenied,
	"not_supported": iam.ErrNotSupported,
}

func toWire(err error) *service.Error {
	for name, known := range errorTypes {
		if errors.Is(err, known) {
			return &service.Error{Type: name, Message: err.Error()}
		}
	}
	return &service.Error{Type: "internal", Message: err.Error()}
}

func fromWire(err error) error {
	if answer, ok := errors.AsType[*service.Error](err); ok && errorTypes[answer.Type] != nil {
		return fmt.Errorf("%w (the IAM service says %.200q)", errorTypes[answer.Type], answer.Message)
	}
	return err
}
