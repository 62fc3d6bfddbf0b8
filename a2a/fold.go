package a2a

import (
	"bytes"
	"maps"
	"slices"
)

// Clone returns a copy that [Task.Apply] on either task leaves alone. The two
// share their parts' content, which nothing in this package changes.
func (t *Task) Clone() *Task {
	c := *t
	c.History = slices.Clip(t.History)
	c.Metadata = maps.Clone(t.Metadata)
	c.Artifacts = slices.Clone(t.Artifacts)
	for i := range c.Artifacts {
		c.Artifacts[i].Parts = slices.Clip(c.Artifacts[i].Parts)
	}
	return &c
}

// Apply folds a status or artifact update into the task. It ignores other
// events: compare a snapshot with [Task.Catchup] instead.
func (t *Task) Apply(e Event) {
	switch {
	case e.Status != nil:
		t.Status = e.Status.Status
	case e.Artifact != nil:
		next := e.Artifact.Artifact
		next.Parts = slices.Clip(next.Parts)
		switch i := t.artifact(next.ID); {
		case i < 0:
			t.Artifacts = append(t.Artifacts, next)
		case e.Artifact.Append:
			t.Artifacts[i].Parts = append(t.Artifacts[i].Parts, next.Parts...)
		default:
			t.Artifacts[i] = next
		}
	}
}

// Catchup returns the updates that take t to a later snapshot of the same
// task. Parts that t already has are not repeated.
func (t *Task) Catchup(later *Task) []Event {
	var events []Event
	for _, a := range later.Artifacts {
		update := &ArtifactUpdate{TaskID: t.ID, ContextID: t.ContextID, Artifact: a, LastChunk: later.Status.State.Settled()}
		if i := t.artifact(a.ID); i >= 0 {
			had := t.Artifacts[i].Parts
			if a.extends(t.Artifacts[i]) {
				if len(had) == len(a.Parts) {
					continue
				}
				update.Append, update.Artifact.Parts = true, a.Parts[len(had):]
			}
		}
		events = append(events, Event{Artifact: update})
	}
	if t.Status.State != later.Status.State || t.Status.Message.id() != later.Status.Message.id() {
		events = append(events, Event{Status: &StatusUpdate{TaskID: t.ID, ContextID: t.ContextID, Status: later.Status}})
	}
	return events
}

func (t *Task) artifact(id string) int {
	for i := range slices.Backward(t.Artifacts) { // Chunks mostly extend the latest.
		if t.Artifacts[i].ID == id {
			return i
		}
	}
	return -1
}

func (m *Message) id() string {
	if m == nil {
		return ""
	}
	return m.ID
}

// extends reports whether appending parts is enough to turn earlier into a.
func (a Artifact) extends(earlier Artifact) bool {
	return a.Name == earlier.Name && a.Description == earlier.Description && slices.Equal(a.Extensions, earlier.Extensions) &&
		a.Metadata.equal(earlier.Metadata) &&
		len(earlier.Parts) <= len(a.Parts) && slices.EqualFunc(earlier.Parts, a.Parts[:len(earlier.Parts)], Part.equal)
}

func (p Part) equal(q Part) bool {
	return p.Kind == q.Kind && p.Text == q.Text && p.URL == q.URL && bytes.Equal(p.Bytes, q.Bytes) && bytes.Equal(p.Data, q.Data) &&
		p.Filename == q.Filename && p.MediaType == q.MediaType && p.Metadata.equal(q.Metadata)
}

func (m Metadata) equal(other Metadata) bool { return maps.EqualFunc(m, other, slices.Equal) }
