// Package iam is the contract between a gateway, which enforces, and a regime,
// which decides. The gateway never parses a credential and holds no roles, so a
// regime can be swapped without touching it.
//
// Start with [Regime]. iam/local is one; iam/remote puts any regime on the broker.
package iam

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/trustmesh/trustmesh/identity"
)

// A regime answers with these. Any other error means that it could not decide,
// and the gateway then allows nothing.
var (
	// ErrAuthFailure is the one answer to every bad credential. Wrap it to give
	// the cause, which reaches the log and never the client.
	ErrAuthFailure = errors.New("auth failure")
	// ErrDenied refuses an attestation or a management operation.
	ErrDenied = errors.New("access denied")
	// ErrNotSupported answers a management operation that the regime lacks.
	ErrNotSupported = errors.New("not supported")
)

// Regime decides who a caller is and what they may do. It must be safe for
// concurrent use. It will gain no method: what is new comes as a field, or as an
// operation of Manage.
type Regime interface {
	// Authenticate turns a credential into an identity, or fails with [ErrAuthFailure].
	Authenticate(ctx context.Context, credential string) (Identity, error)
	// Authorise decides one check.
	Authorise(ctx context.Context, who Identity, check Check) (Decision, error)
	// AuthoriseMany decides several checks in one round trip, in order.
	AuthoriseMany(ctx context.Context, who Identity, checks []Check) ([]Decision, error)
	// Attest returns the claims for the user's token, given the agents that the
	// task can reach. It grants [identity.DelegateScope] for those it allows.
	Attest(ctx context.Context, who Identity, flows []Resource) (identity.Claims, error)
	// Manage carries out a management operation that the gateway has authorised.
	// It fails with [ErrNotSupported], or with an [*Error] for the client to see.
	Manage(ctx context.Context, who Identity, operation string, body json.RawMessage) (json.RawMessage, error)
}

// Identity is an authenticated caller.
type Identity struct {
	// Handle means something only to the regime. A gateway stores it with a running
	// task, so it should not be the credential itself.
	Handle string `json:"handle"`
	// Workspace fills in a request that names none. It grants nothing.
	Workspace string `json:"workspace"`
	// PrincipalID is for logs and audit, never for decisions.
	PrincipalID string `json:"principal_id"`
	// Source is the kind of credential, such as "api-key".
	Source string `json:"source"`
	// Expires is when the credential does, or the zero time.
	Expires time.Time `json:"expires,omitzero"`
	// TokenID names the credential, so that it can be revoked as a token. It is no secret.
	TokenID string `json:"token_id,omitzero"`

	// Renewal is set when a gateway asks again for a task that this caller began,
	// and that is still running. Answer for the user as they are now. A sign-in that
	// has merely lapsed or been logged out since is no reason to deny.
	Renewal bool `json:"renewal,omitzero"`

	// User is set by [Combine] when another regime authenticated the caller. The
	// authoriser then decides by User, and Handle is not its own.
	User *User `json:"user,omitzero"`
}

// User is an authenticator's word on who someone is. It may gain fields.
type User struct {
	// Claims has no scopes. Its roles are the authenticator's own, unless
	// SignedInAt is set.
	Claims identity.Claims `json:"claims"`
	// Provider holds the identity provider's claims, if the credential carried them.
	Provider json.RawMessage `json:"provider,omitzero"`
	// SignedInAt is the gateway that minted the user's access token, whose roles
	// are those that its authoriser attested at sign-in.
	SignedInAt string `json:"signed_in_at,omitzero"`
}

// Capability is a kind of action.
type Capability string

// The capabilities.
const (
	CapAgent           Capability = "agent"
	CapMCP             Capability = "mcp"
	CapAgentsRead      Capability = "agents:read"
	CapTasksRead       Capability = "tasks:read"
	CapTasksAll        Capability = "tasks:all"
	CapKeysSelf        Capability = "keys:self"
	CapKeysAdmin       Capability = "keys:admin"
	CapUsersRead       Capability = "users:read"
	CapUsersWrite      Capability = "users:write"
	CapUsersAdmin      Capability = "users:admin"
	CapWorkspacesAdmin Capability = "workspaces:admin"
	CapIAMAdmin        Capability = "iam:admin"
	CapTrustRead       Capability = "trust:read"
	CapTrustAdmin      Capability = "trust:admin"
	CapAuditRead       Capability = "audit:read"
	CapMetricsRead     Capability = "metrics:read"
)

// DefaultWorkspace is the workspace of an agent that is given none.
const DefaultWorkspace = "default"

// Resource is what an action is on: the system if empty, else a workspace, or
// one agent (a flow) in it. It may gain fields.
type Resource struct {
	Workspace string `json:"workspace,omitzero"`
	Flow      string `json:"flow,omitzero"`
}

// Check is one question for a regime.
type Check struct {
	Capability Capability        `json:"capability"`
	Resource   Resource          `json:"resource"`
	Parameters map[string]string `json:"parameters,omitempty"`
}

// Decision is a regime's answer. The zero value denies.
type Decision struct {
	Allow bool `json:"allow"`
	// TTLSeconds is how long the regime suggests that the answer be kept.
	TTLSeconds int `json:"ttl_seconds"`
}

// AuthoriseEach implements [Regime.AuthoriseMany] for a regime to which one
// check costs no round trip.
func AuthoriseEach(ctx context.Context, regime Regime, who Identity, checks []Check) ([]Decision, error) {
	decisions := make([]Decision, len(checks))
	for i, check := range checks {
		var err error
		if decisions[i], err = regime.Authorise(ctx, who, check); err != nil {
			return nil, err
		}
	}
	return decisions, nil
}
