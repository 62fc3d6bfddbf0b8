package iam

import (
	"net/http"

	"github.com/trustmesh/trustmesh/identity"
)

// SignInEvent is a step of single sign-on, as iam/sso reports it and a gateway
// records it.
type SignInEvent struct {
	// Operation is "sign-in" or "refresh".
	Operation string
	// User and TokenID are set as far as they are known.
	User    identity.Claims
	TokenID string
	// Request is the client's. Its query, cookies and body hold secrets, and no
	// other field does.
	Request *http.Request
	// Err is why it failed, or nil.
	Err error
}
