// Package a2a is the data model of the Agent2Agent protocol, with its 1.0 and
// 0.3 JSON-RPC forms.
//
// Handlers mostly need [Text], [Part] and [Task]. [ParseRequest], [Request],
// [ParseResponse] and [Response] convert to and from the wire. Writers use the
// version that they are given; readers accept either version's spelling.
package a2a

import (
	"encoding/json"
	"strings"
	"time"
)

// PartKind says which field of a [Part] is its content.
type PartKind int

// The kinds of part.
const (
	TextPart PartKind = iota
	BytesPart
	URLPart
	DataPart
)

// Part is one piece of content.
type Part struct {
	Kind  PartKind
	Text  string
	Bytes []byte
	URL   string
	Data  json.RawMessage

	Filename  string
	MediaType string
	Metadata  Metadata
}

// Text returns a text part.
func Text(text string) Part { return Part{Text: text} }

// Data returns a part that holds a JSON value.
func Data(value json.RawMessage) Part { return Part{Kind: DataPart, Data: value} }

// File returns a part that holds a file's bytes.
func File(name, mediaType string, content []byte) Part {
	return Part{Kind: BytesPart, Filename: name, MediaType: mediaType, Bytes: content}
}

// Metadata is a JSON object whose values are passed along unread.
type Metadata map[string]json.RawMessage

// Role says who wrote a message.
type Role string

// The roles.
const (
	RoleUser  Role = "user"
	RoleAgent Role = "agent"
)

// Message is one turn's input, or an agent's remark on a task.
type Message struct {
	ID               string
	TaskID           string
	ContextID        string
	Role             Role
	Parts            []Part
	ReferenceTaskIDs []string
	Extensions       []string
	Metadata         Metadata
}

// Text joins the message's text parts. A nil message has none.
func (m *Message) Text() string {
	if m == nil {
		return ""
	}
	return joinText(m.Parts)
}

// Artifact is one output of a task.
type Artifact struct {
	ID          string
	Name        string
	Description string
	Parts       []Part
	Extensions  []string
	Metadata    Metadata
}

// Text joins the artifact's text parts.
func (a Artifact) Text() string { return joinText(a.Parts) }

// joinText adds no separator, because the parts may be chunks of one word.
func joinText(parts []Part) string {
	var text strings.Builder
	for _, p := range parts {
		if p.Kind == TextPart {
			text.WriteString(p.Text)
		}
	}
	return text.String()
}

// State is where a task stands.
type State string

// The states of a task.
const (
	StateUnknown       State = "unknown"
	StateSubmitted     State = "submitted"
	StateWorking       State = "working"
	StateInputRequired State = "input-required"
	StateAuthRequired  State = "auth-required"
	StateCompleted     State = "completed"
	StateFailed        State = "failed"
	StateCanceled      State = "canceled"
	StateRejected      State = "rejected"
)

// Ended reports whether the task can never change again.
func (s State) Ended() bool {
	return s == StateCompleted || s == StateFailed || s == StateCanceled || s == StateRejected
}

// Waiting reports whether the task needs another message to go on.
func (s State) Waiting() bool { return s == StateInputRequired || s == StateAuthRequired }

// Settled reports whether the turn is over: the task has ended or is waiting.
func (s State) Settled() bool { return s.Ended() || s.Waiting() }

// Status is a state, and what the agent says about it.
type Status struct {
	State   State
	Message *Message
	Time    time.Time
}

// Task is a unit of work and all that it has produced.
type Task struct {
	ID        string
	ContextID string
	Status    Status
	Artifacts []Artifact
	History   []Message
	Metadata  Metadata
}

// Text is the text of the task's artifacts, a line feed between each two, or
// the text of its status if they have none.
func (t *Task) Text() string {
	var texts []string
	for _, a := range t.Artifacts {
		if text := a.Text(); text != "" {
			texts = append(texts, text)
		}
	}
	if len(texts) == 0 {
		return t.Status.Message.Text()
	}
	return strings.Join(texts, "\n")
}

// StatusUpdate announces a task's new status.
type StatusUpdate struct {
	TaskID    string
	ContextID string
	Status    Status
	Metadata  Metadata
}

// ArtifactUpdate announces an artifact or, with Append, more parts of one.
type ArtifactUpdate struct {
	TaskID    string
	ContextID string
	Artifact  Artifact
	Append    bool
	LastChunk bool
	Metadata  Metadata
}

// Event is one result or one item of a stream. Exactly one field is set.
type Event struct {
	Task     *Task
	Message  *Message
	Status   *StatusUpdate
	Artifact *ArtifactUpdate
}
