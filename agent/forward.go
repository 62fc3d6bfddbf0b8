package agent

import (
	"slices"
	"strconv"

	"github.com/trustmesh/trustmesh/a2a"
)

// artifactIDs keeps the artifacts of different sources apart, although every agent
// names its answer alike. The record's lock guards it.
type artifactIDs struct {
	given map[source]string
	taken map[string]bool
	// passing holds the sub-task of each update that is being handed to OnEvent.
	// Under a base-form token its task id does not tell.
	passing map[*a2a.ArtifactUpdate]*entry
}

// source is where an artifact comes from, and its id there.
type source struct {
	sub      *entry
	task, id string
	own      bool
}

// idFor returns the id that a source's artifact has in this task: its own if that
// is free, and else that with a number.
func (a *artifactIDs) idFor(from source, task *a2a.Task) string {
	if id, known := a.given[from]; known {
		return id
	}
	if from.own && a.given == nil { // Nothing has been forwarded, which spares most tasks the maps.
		return from.id
	}
	id := from.id
	emitted := func(artifact a2a.Artifact) bool { return !from.own && artifact.ID == id }
	for n := max(len(a.given)+1, 2); a.taken[id] || slices.ContainsFunc(task.Artifacts, emitted); n++ {
		id = from.id + "-" + strconv.Itoa(n)
	}
	if a.given == nil {
		a.given, a.taken = map[source]string{}, map[string]bool{}
	}
	a.given[from], a.taken[id] = id, true
	return id
}

// Forward passes on an update from another task as this task's own, which suits
// [Call.OnEvent]. An artifact keeps its id unless another has it already. Forward
// skips statuses that end a turn: see [Task.EndTurn].
func (t *Task) Forward(event a2a.Event) error {
	switch {
	case event.Artifact != nil && len(event.Artifact.Artifact.Parts) > 0:
		return t.locked(func() error {
			r, update := t.record, *event.Artifact
			if id := update.Artifact.ID; id != "" {
				update.Artifact.ID = r.artifacts.idFor(source{sub: r.artifacts.passing[event.Artifact], task: update.TaskID, id: id}, &r.state)
			}
			return t.addArtifact(update)
		})
	case event.Status != nil && event.Status.Status.Message != nil && !event.Status.Status.State.Settled():
		return t.Progress(event.Status.Status.Message.Parts...)
	}
	return nil
}

// from returns an OnEvent under which [Task.Forward] knows whose each update is.
func (t *Task) from(sub *entry, onEvent func(a2a.Event) error) func(a2a.Event) error {
	if onEvent == nil || !t.request.baseForm() {
		return onEvent
	}
	r := t.record
	return func(event a2a.Event) error {
		r.mu.Lock()
		if r.artifacts.passing == nil {
			r.artifacts.passing = map[*a2a.ArtifactUpdate]*entry{}
		}
		r.artifacts.passing[event.Artifact] = sub
		r.mu.Unlock()
		defer func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			delete(r.artifacts.passing, event.Artifact)
		}()
		return onEvent(event)
	}
}
