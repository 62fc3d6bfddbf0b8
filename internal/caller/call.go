package caller

import (
	"fmt"

	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Call is one request to an agent.
type Call struct {
	Agent trustcard.Component
	Task  trustcard.TaskID
	// Instance is the replica that holds the task, for all but its first message.
	Instance trustcard.Instance
	// Request needs no Version, ID or TaskID.
	Request a2a.Request
	// Known is the task as the caller has it. Events describe changes to that.
	Known *a2a.Task
	// Parent is the span that a turn's own belongs under, if any.
	Parent trace.SpanContext

	// Sign is called afresh for every message. The exchange sets all the terms
	// except for the expiry.
	Sign func(identity.Outgoing) (identity.Signed, error)
	// BaseForm says that an agent forwards a base-form token, which names no replica.
	BaseForm bool
	// RequireScopes is what the agent demands. Nil means agent:<id>:delegate.
	RequireScopes []string

	// Turn names the turn in its links. A message gets a new name by default. A
	// subscription that has one takes the turn over, and one that has none only looks.
	Turn string
	// TurnEnded, if set, is called once, when the turn's authority ends. It must not wait.
	TurnEnded func()
	// Resent says that another caller may have sent this message already.
	Resent bool
}

// ownsTurn reports whether the task ends when this call gives up.
func (c Call) ownsTurn() bool {
	return c.Request.Method.Sends() || c.Request.Method == a2a.SubscribeToTask && c.Turn != ""
}

// Result is how a turn ended.
type Result struct {
	Task     *a2a.Task
	Instance trustcard.Instance
	Receipt  string
	// Body is the final reply, byte for byte as the receipt covers it.
	Body []byte
}

// Failure is a turn that ended without a result.
type Failure struct {
	// State is what the task is now: failed, canceled or, if its agent did not take
	// an answer, still waiting.
	State lifecycle.State
	// Reason is empty for a plain cancel.
	Reason string
	// Refusal is the agent's own answer, if it gave one.
	Refusal *a2a.Error

	text    string
	event   lifecycle.Event
	effects lifecycle.Effects
}

func (f *Failure) Error() string { return f.text }

func (f *Failure) Unwrap() error {
	if f.Refusal == nil {
		return nil
	}
	return f.Refusal
}

// fail describes a turn that is given up.
func (e *Exchange) fail(reason, format string, args ...any) *Failure {
	detail := fmt.Sprintf(format, args...)
	if e.fault != nil {
		detail += "; the last fault: " + e.fault.Error()
	}
	event := lifecycle.Abort
	if reason == string(identity.Revoked) {
		event = lifecycle.Revoke
	}
	return &Failure{Reason: reason, event: event, text: fmt.Sprintf("agent %s %s (%s)", e.call.Agent.ID(), detail, reason)}
}

// refused describes a turn that the agent did not take.
func (e *Exchange) refused(refusal *a2a.Error) *Failure {
	f := &Failure{Reason: refusal.Reason(), Refusal: refusal, event: lifecycle.Refuse}
	f.text = fmt.Sprintf("agent %s refused the request: %v", e.call.Agent.ID(), refusal)
	if f.Reason == "" {
		f.Reason = "refused"
	}
	switch {
	case f.Reason == string(identity.Revoked), f.Reason == string(identity.TaskEnded):
		f.event = lifecycle.Revoke
	case e.acked, !e.call.Request.Method.Sends(), refusal.Code == a2a.CodeTaskNotFound, e.delivery.addressedSomewhere():
		f.event = lifecycle.Abort
	}
	return f
}
