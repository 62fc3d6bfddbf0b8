package iam

import (
	"fmt"

	"github.com/trustmesh/trustmesh/identity"
)

// ErrorType says, for programs, why a management operation was refused.
type ErrorType string

// The types of [Error]. A gateway answers any other with status 500.
const (
	InvalidArgument ErrorType = "invalid-argument"        // 400
	WeakPassword    ErrorType = "weak-password"           // 400
	NotFound        ErrorType = "not-found"               // 404
	Duplicate       ErrorType = "duplicate"               // 409
	NotPermitted    ErrorType = "operation-not-permitted" // 409
	RateLimited     ErrorType = "rate-limited"            // 429
)

// Error refuses a management operation. The client sees all of it.
type Error struct {
	Type    ErrorType
	Message string
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an [*Error].
func Errorf(typ ErrorType, format string, args ...any) error {
	return &Error{Type: typ, Message: fmt.Sprintf(format, args...)}
}

// Explanation is a regime's answer to the management operation "explain".
type Explanation struct {
	Allow bool `json:"allow"`
	// Reasons are sentences for an administrator, in the order of the decision.
	Reasons []string `json:"reasons"`
}

// Question is the body of the management operation "explain".
type Question struct {
	// User is whom to ask about. A regime fills in what it knows of them.
	User identity.Claims `json:"user"`
	Check
}
