package identity

import "fmt"

// Reason says which check refused a request. It is what the sender is told.
type Reason string

// The reasons, in the order of their checks.
const (
	TooLarge         Reason = "too_large"
	MissingToken     Reason = "missing_token"
	Malformed        Reason = "malformed"
	UnknownIssuer    Reason = "unknown_issuer"
	NotAGateway      Reason = "not_a_gateway"
	UnknownKey       Reason = "unknown_key"
	BadSignature     Reason = "bad_signature"
	Expired          Reason = "expired"
	NotYetValid      Reason = "not_yet_valid"
	BrokenChain      Reason = "broken_chain"
	TaskMismatch     Reason = "task_mismatch"
	Unbound          Reason = "unbound"
	WrongRecipient   Reason = "wrong_recipient"
	WrongReplica     Reason = "wrong_replica"
	MessageMismatch  Reason = "message_mismatch"
	Stale            Reason = "stale"
	Replayed         Reason = "replayed"
	ControlOnly      Reason = "control_only"
	Revoked          Reason = "revoked"
	RevocationsStale Reason = "revocations_stale"
	TaskEnded        Reason = "task_ended"
	MissingScope     Reason = "missing_scope"
	Overloaded       Reason = "overloaded"
)

// Refusal is a failed check. Its text is for the verifier's log, and holds no
// token or key.
type Refusal struct {
	Reason Reason
	// TaskID is the task that the message claimed, if that is a valid id.
	TaskID string
	// Replies is where to say so. It has no topics if the message gave none
	// that may be answered.
	Replies ReplyPath

	cause error
}

func refuse(reason Reason, format string, args ...any) *Refusal {
	return &Refusal{Reason: reason, cause: fmt.Errorf(format, args...)}
}

func (r *Refusal) Error() string { return fmt.Sprintf("%s: %v", r.Reason, r.cause) }

func (r *Refusal) Unwrap() error { return r.cause }
