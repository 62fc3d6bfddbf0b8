package a2a

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Version is a version of the A2A protocol.
type Version string

// The versions that this package reads and writes.
const (
	V1  Version = "1.0"
	V03 Version = "0.3"
)

// kind is the tag that 0.3 puts on each object and 1.0 leaves out.
func (v Version) kind(tag string) string {
	if v == V1 {
		return ""
	}
	return tag
}

// enum turns a 0.3 value such as input-required into the version's spelling.
func (v Version) enum(prefix, value string) string {
	if v != V1 {
		return value
	}
	return prefix + strings.ToUpper(strings.ReplaceAll(value, "-", "_"))
}

func readEnum(prefix, value string) string {
	if rest, ok := strings.CutPrefix(value, prefix); ok {
		return strings.ToLower(strings.ReplaceAll(rest, "_", "-"))
	}
	return value
}

func (s State) wire(v Version) string {
	if s = cmp.Or(s, StateUnknown); s == StateUnknown && v == V1 {
		s = "unspecified"
	}
	return v.enum("TASK_STATE_", string(s))
}

// ParseState reads a state as either version spells it. Empty is [StateUnknown].
func ParseState(value string) (State, error) {
	switch s := State(readEnum("TASK_STATE_", value)); {
	case s.Settled(), s == StateSubmitted, s == StateWorking:
		return s, nil
	case s == StateUnknown, s == "unspecified", s == "":
		return StateUnknown, nil
	}
	return "", fmt.Errorf("%.40q is not a task state", value)
}

type wireMessage struct {
	Kind             string     `json:"kind,omitzero"`
	ID               string     `json:"messageId"`
	TaskID           string     `json:"taskId,omitzero"`
	ContextID        string     `json:"contextId,omitzero"`
	Role             string     `json:"role"`
	Parts            []wirePart `json:"parts"`
	ReferenceTaskIDs []string   `json:"referenceTaskIds,omitempty"`
	Extensions       []string   `json:"extensions,omitempty"`
	Metadata         Metadata   `json:"metadata,omitempty"`
}

func (m Message) wire(v Version) wireMessage {
	return wireMessage{
		Kind: v.kind("message"), ID: m.ID, TaskID: m.TaskID, ContextID: m.ContextID,
		Role: v.enum("ROLE_", string(cmp.Or(m.Role, RoleUser))), Parts: toWire(m.Parts, v, Part.wire),
		ReferenceTaskIDs: m.ReferenceTaskIDs, Extensions: m.Extensions, Metadata: m.Metadata,
	}
}

func (w wireMessage) model() (Message, error) {
	role := Role(readEnum("ROLE_", w.Role))
	if role != RoleUser && role != RoleAgent {
		return Message{}, fmt.Errorf("a message's role is %.20q: use ROLE_USER in 1.0, or user in 0.3", w.Role)
	}
	parts, err := fromWire(w.Parts, wirePart.model)
	return Message{
		ID: w.ID, TaskID: w.TaskID, ContextID: w.ContextID, Role: role, Parts: parts,
		ReferenceTaskIDs: w.ReferenceTaskIDs, Extensions: w.Extensions, Metadata: w.Metadata,
	}, err
}

type wireArtifact struct {
	ID          string     `json:"artifactId"`
	Name        string     `json:"name,omitzero"`
	Description string     `json:"description,omitzero"`
	Parts       []wirePart `json:"parts"`
	Extensions  []string   `json:"extensions,omitempty"`
	Metadata    Metadata   `json:"metadata,omitempty"`
}

func (a Artifact) wire(v Version) wireArtifact {
	return wireArtifact{a.ID, a.Name, a.Description, toWire(a.Parts, v, Part.wire), a.Extensions, a.Metadata}
}

func (w wireArtifact) model() (Artifact, error) {
	parts, err := fromWire(w.Parts, wirePart.model)
	return Artifact{w.ID, w.Name, w.Description, parts, w.Extensions, w.Metadata}, err
}

type wireStatus struct {
	State     string       `json:"state"`
	Message   *wireMessage `json:"message,omitzero"`
	Timestamp string       `json:"timestamp,omitzero"`
}

func (s Status) wire(v Version) *wireStatus {
	w := &wireStatus{State: s.State.wire(v)}
	if s.Message != nil {
		w.Message = new(s.Message.wire(v))
	}
	if !s.Time.IsZero() {
		w.Timestamp = s.Time.UTC().Format("2006-01-02T15:04:05.000Z")
	}
	return w
}

func (w *wireStatus) model() (Status, error) {
	if w == nil {
		return Status{}, errors.New("the status is missing")
	}
	state, err := ParseState(w.State)
	if err != nil {
		return Status{}, err
	}
	s := Status{State: state}
	// Some servers write a time with no zone. It is optional, so go without.
	s.Time, _ = time.Parse(time.RFC3339, w.Timestamp)
	if w.Message != nil {
		message, err := w.Message.model()
		s.Message = &message
		return s, err
	}
	return s, nil
}

type wireTask struct {
	Kind      string         `json:"kind,omitzero"`
	ID        string         `json:"id"`
	ContextID string         `json:"contextId"`
	Status    *wireStatus    `json:"status"`
	Artifacts []wireArtifact `json:"artifacts,omitempty"`
	History   []wireMessage  `json:"history,omitempty"`
	Metadata  Metadata       `json:"metadata,omitempty"`
}

func (t *Task) wire(v Version) *wireTask {
	return &wireTask{
		Kind: v.kind("task"), ID: t.ID, ContextID: t.ContextID, Status: t.Status.wire(v),
		Artifacts: toWire(t.Artifacts, v, Artifact.wire), History: toWire(t.History, v, Message.wire), Metadata: t.Metadata,
	}
}

func (w *wireTask) model() (*Task, error) {
	status, statusErr := w.Status.model()
	artifacts, artifactErr := fromWire(w.Artifacts, wireArtifact.model)
	history, historyErr := fromWire(w.History, wireMessage.model)
	return &Task{w.ID, w.ContextID, status, artifacts, history, w.Metadata}, cmp.Or(statusErr, artifactErr, historyErr)
}

// wireUpdate is a status update or an artifact update.
type wireUpdate struct {
	Kind      string        `json:"kind,omitzero"`
	TaskID    string        `json:"taskId"`
	ContextID string        `json:"contextId"`
	Status    *wireStatus   `json:"status,omitzero"`
	Final     *bool         `json:"final,omitzero"`
	Artifact  *wireArtifact `json:"artifact,omitzero"`
	Append    bool          `json:"append,omitzero"`
	LastChunk bool          `json:"lastChunk,omitzero"`
	Metadata  Metadata      `json:"metadata,omitempty"`
}

func (u *StatusUpdate) wire(v Version) *wireUpdate {
	w := &wireUpdate{Kind: v.kind("status-update"), TaskID: u.TaskID, ContextID: u.ContextID, Status: u.Status.wire(v), Metadata: u.Metadata}
	if v != V1 {
		w.Final = new(u.Status.State.Settled())
	}
	return w
}

func (w *wireUpdate) status() (*StatusUpdate, error) {
	status, err := w.Status.model()
	return &StatusUpdate{w.TaskID, w.ContextID, status, w.Metadata}, err
}

func (u *ArtifactUpdate) wire(v Version) *wireUpdate {
	return &wireUpdate{
		Kind: v.kind("artifact-update"), TaskID: u.TaskID, ContextID: u.ContextID,
		Artifact: new(u.Artifact.wire(v)), Append: u.Append, LastChunk: u.LastChunk, Metadata: u.Metadata,
	}
}

func (w *wireUpdate) artifact() (*ArtifactUpdate, error) {
	if w.Artifact == nil {
		return nil, errors.New("the artifact is missing")
	}
	artifact, err := w.Artifact.model()
	return &ArtifactUpdate{w.TaskID, w.ContextID, artifact, w.Append, w.LastChunk, w.Metadata}, err
}
