package caller

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// transcript builds the task from replies that are in order.
type transcript struct {
	method a2a.Method
	task   *a2a.Task
	size   int
	events []a2a.Event // applied to task, not yet handed over
	final  *arrival    // the reply that ends the turn, once it has come
}

func newTranscript(call Call) transcript {
	t := transcript{method: call.Request.Method}
	if call.Known != nil {
		t.task = call.Known.Clone()
	} else {
		t.task = &a2a.Task{ID: call.Task.String(), ContextID: call.Request.Message.ContextID, Status: a2a.Status{State: a2a.StateSubmitted}}
	}
	return t
}

func (t *transcript) handOver(onEvent func(a2a.Event) error) error {
	for ; len(t.events) > 0; t.events = t.events[1:] {
		if onEvent == nil {
			continue
		}
		if err := onEvent(t.events[0]); err != nil {
			return err
		}
	}
	return nil
}

func digestOf(task *a2a.Task) string {
	if task == nil {
		return ""
	}
	return taskwire.Get[string](task.Metadata, taskwire.KeyDigest)
}

func (t *transcript) lacksChunks(task *a2a.Task) bool {
	digest := digestOf(task)
	return digest != "" && digest != taskwire.Digest(t.task.Artifacts)
}

// add turns every reply into a later snapshot or an update of our own task. Its
// error says what the agent did.
func (t *transcript) add(r reply, unsigned bool, now func() time.Time) error {
	later := &a2a.Task{Status: t.task.Status}
	switch event := r.event; {
	case event.Artifact != nil:
		event.Artifact.TaskID, event.Artifact.ContextID = t.task.ID, t.task.ContextID
		t.emit(event)
	case event.Status != nil:
		later.Status = event.Status.Status
	case event.Message != nil && r.final:
		later.Artifacts = t.task.Clone().Artifacts
		later.Artifacts = append(later.Artifacts, a2a.Artifact{ID: event.Message.ID, Parts: event.Message.Parts})
		later.Status = a2a.Status{State: a2a.StateCompleted, Time: now()}
	case event.Message != nil:
		later.Status = a2a.Status{State: a2a.StateWorking, Message: event.Message}
	default:
		later = event.Task
		t.task.ContextID = cmp.Or(t.task.ContextID, later.ContextID)
		// Whoever cancels is owed the state, and may never have seen the chunks.
		if t.lacksChunks(later) && t.method != a2a.CancelTask {
			return errors.New("sent a result too large to fetch again, and part of it was lost: send the task anew")
		}
	}
	switch settled := later.Status.State.Settled(); {
	case r.final && (settled || t.method == a2a.GetTask):
		t.final = new(r.arrival)
	case r.final && !unsigned:
		return fmt.Errorf("ended its turn with the task still %s", later.Status.State)
	case !r.final && settled: // Only a reply with a receipt may end the turn.
		later.Status = t.task.Status
	}
	for _, event := range t.task.Catchup(later) {
		t.emit(event)
	}
	if t.size > taskwire.MaxResultBytes {
		return fmt.Errorf("sent a result past the limit of %d bytes", taskwire.MaxResultBytes)
	}
	if t.final != nil {
		t.adopt(later, r.event.Task != nil && !unsigned)
	}
	return nil
}

// adopt makes the result exactly what the receipt covers.
func (t *transcript) adopt(final *a2a.Task, whole bool) {
	t.task.Status, t.task.Metadata = final.Status, final.Metadata
	switch {
	case t.lacksChunks(final):
		t.task.Artifacts = nil
	case digestOf(final) != "":
		delete(t.task.Metadata, taskwire.KeyDigest)
	case len(final.Artifacts) > 0 || whole:
		t.task.Artifacts = final.Artifacts
	}
}

func (t *transcript) emit(event a2a.Event) {
	if event.Artifact != nil {
		t.size += taskwire.ArtifactSize(event.Artifact.Artifact)
	}
	t.task.Apply(event)
	t.events = append(t.events, event)
}
