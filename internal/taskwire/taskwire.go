// Package taskwire holds what an agent and its caller must agree on beyond A2A
// itself: metadata keys, reasons, and how a result is measured and digested.
package taskwire

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Keys in a task's metadata.
const (
	// KeyDigest stands in for artifacts that do not fit in one message.
	KeyDigest = "trustmesh/artifactsDigest"
	// KeyReason says, for programs, why the mesh ended a task.
	KeyReason = "trustmesh/reason"
)

// KeyFollows is, in a request's metadata, the id of the task's latest message.
// It tells apart the delegations that share a base-form token's task id.
const KeyFollows = "trustmesh/follows"

// PropHoldInterim is a request's property. With [Yes], its caller is content with
// the final reply alone if that comes at once.
const PropHoldInterim = "holdInterim"

// Reasons beyond those of package identity.
const (
	ReasonFull        = "agent_full"
	ReasonUnreachable = "agent_unreachable"
	ReasonSubTask     = "sub_task_unreachable"
	ReasonLost        = "agent_lost"
	ReasonStopped     = "agent_stopped"
	ReasonPanic       = "agent_panicked"
	ReasonNotAllowed  = "call_not_allowed"
	ReasonIncomplete  = "result_incomplete"
	ReasonForgotten   = "result_forgotten"
	ReasonUnknown     = "delivery_unknown"
	ReasonLate        = "late"
	ReasonTimeout     = "turn_timeout"
	ReasonDenied      = "access_denied"

	// These appear only in a tree of delegations.
	ReasonHubUnreachable  = "hub_unreachable"
	ReasonNodeRefused     = "node_refused"
	ReasonNodeUnavailable = "node_unavailable"
	ReasonNodeUntrusted   = "node_untrusted"
)

const (
	// MaxResultBytes caps a task's artifacts, as [Size] counts them.
	MaxResultBytes = 64 << 20
	// Heartbeat is how often a running task repeats its status.
	Heartbeat = 5 * time.Second

	partOverhead   = 160 // about what an empty part takes in memory
	maxRemarkBytes = 4 << 10
)

// ExpiredText is the remark on a task whose token has lapsed.
const ExpiredText = "the user's token expired before the task was done, and was not renewed: " +
	"check the gateway and the IAM service, and look for an outdated agent with `trustmesh doctor`"

// TimeoutText is the remark on a task whose turn has run for too long.
func TimeoutText(limit time.Duration) string {
	return fmt.Sprintf("the turn did not end within %s: raise agent.max_turn_seconds", limit.Round(time.Second))
}

// NewID returns a random message or context id.
func NewID() string { return strings.ToLower(rand.Text()) }

// NewTurn returns a random name for a turn. It is no secret, and 80 bits keep the
// turns that anyone remembers apart.
func NewTurn() string { return NewID()[:16] }

// Size is roughly the memory that parts and their metadata hold.
func Size(parts []a2a.Part, metadata a2a.Metadata) int {
	size := 0
	for key, value := range metadata {
		size += len(key) + len(value)
	}
	for _, p := range parts {
		size += partOverhead + len(p.Text) + len(p.Bytes) + len(p.URL) + len(p.Data) + len(p.Filename) + len(p.MediaType) + Size(nil, p.Metadata)
	}
	return size
}

// ArtifactSize is [Size] for a whole artifact.
func ArtifactSize(a a2a.Artifact) int {
	return len(a.ID) + len(a.Name) + len(a.Description) + len(strings.Join(a.Extensions, "")) + Size(a.Parts, a.Metadata)
}

// Digest covers every part of every artifact in order, each as three
// netstrings: the artifact's id, the part's kind and its content.
func Digest(artifacts []a2a.Artifact) string {
	h := sha256.New()
	for _, a := range artifacts {
		for _, p := range a.Parts {
			kind, content := "text", p.Text
			switch p.Kind {
			case a2a.BytesPart:
				kind, content = "raw", string(p.Bytes)
			case a2a.URLPart:
				kind, content = "url", p.URL
			case a2a.DataPart:
				kind, content = "data", string(p.Data)
			case a2a.TextPart:
			}
			_, _ = fmt.Fprintf(h, "%d:%s,%d:%s,%d:%s,", len(a.ID), a.ID, len(kind), kind, len(content), content)
		}
	}
	return jws.Encode(h.Sum(nil))
}

// With returns a copy of metadata with one more value.
func With[T any](metadata a2a.Metadata, key string, value T) a2a.Metadata {
	out := make(a2a.Metadata, len(metadata)+1)
	maps.Copy(out, metadata)
	if raw, err := strictjson.Marshal(value); err == nil {
		out[key] = raw
	}
	return out
}

// Get returns a value from metadata, or the zero value if it has another type.
func Get[T any](metadata a2a.Metadata, key string) T {
	var value, zero T
	if raw := metadata[key]; raw == nil || strictjson.Unmarshal(raw, &value) != nil {
		return zero
	}
	return value
}

// Remark returns a status in which the agent says some text, cut to a length
// that any broker carries.
func Remark(state a2a.State, text string, now time.Time) a2a.Status {
	status := a2a.Status{State: state, Time: now}
	if text != "" {
		status.Message = &a2a.Message{ID: NewID(), Role: a2a.RoleAgent, Parts: []a2a.Part{a2a.Text(printable.Clip(text, maxRemarkBytes))}}
	}
	return status
}
