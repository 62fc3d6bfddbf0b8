// Package audit keeps the record of who signed in, what was decided for them,
// and what was managed and revoked. Start with [Open].
package audit

import (
	"time"

	"github.com/trustmesh/trustmesh/internal/printable"
)

// Kind is what an event is about.
type Kind string

// The kinds of event.
const (
	SignIn     Kind = "sign-in"
	Decision   Kind = "decision"
	Management Kind = "management"
	Revocation Kind = "revocation"
)

// Kinds lists them.
var Kinds = []Kind{SignIn, Decision, Management, Revocation}

// Outcome is how it went.
type Outcome string

// The outcomes.
const (
	Allowed Outcome = "allowed"
	Denied  Outcome = "denied"
	Done    Outcome = "done"
	Failed  Outcome = "failed"
)

// Event is one entry. It holds no credential and no message. It is stored as
// JSON: fields may be added, and any other change needs a migration.
type Event struct {
	ID        string    `json:"id"`
	Time      time.Time `json:"time"`
	Kind      Kind      `json:"kind"`
	Operation string    `json:"operation"`
	Outcome   Outcome   `json:"outcome"`
	RequestID string    `json:"request_id"`
	TaskID    string    `json:"task_id,omitzero"`
	Gateway   string    `json:"gateway"`
	Remote    string    `json:"remote,omitzero"`

	User      string `json:"user,omitzero"`
	IdP       string `json:"idp,omitzero"` //nolint:revive // Identity provider is spelled IdP.
	Principal string `json:"principal,omitzero"`
	Source    string `json:"source,omitzero"`
	// TokenID is the name by which the credential can be revoked.
	TokenID string `json:"token_id,omitzero"`

	Capabilities []string `json:"capabilities,omitempty"`
	Workspace    string   `json:"workspace,omitzero"`
	Agent        string   `json:"agent,omitzero"`
	// Target is the user, key or other thing that was managed or revoked.
	Target string `json:"target,omitzero"`
	Detail string `json:"detail,omitzero"`
}

const maxFieldBytes = 512

func clip(text string) string { return printable.Clip(text, maxFieldBytes) }

// bounded keeps what a client chose from filling the disk, and a credential that
// they gave for a name from whoever reads the trail.
func (e Event) bounded() Event {
	for _, field := range []*string{&e.TaskID, &e.Target} {
		if printable.IsCredential(*field) {
			*field = "(a credential)"
		}
	}
	for _, field := range []*string{&e.TaskID, &e.User, &e.IdP, &e.Principal, &e.Source, &e.TokenID, &e.Workspace, &e.Agent, &e.Target, &e.Detail} {
		*field = clip(*field)
	}
	return e
}
