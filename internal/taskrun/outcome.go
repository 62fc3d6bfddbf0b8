package taskrun

import (
	"fmt"
	"maps"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/live"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

const (
	// KeyReceipt is where a task's metadata holds the agent's verified signature over its answer.
	KeyReceipt = "trustmesh/receipt"
	// ownKeys starts every metadata key that is the mesh's to write.
	ownKeys = "trustmesh/"

	// reasonRestarted fails a task that cannot be followed after a takeover.
	reasonRestarted = "gateway_restarted"
)

// Interrupted tells a client that its task goes on without it.
type Interrupted struct {
	TaskID string
	Cause  error
}

func (e *Interrupted) Error() string {
	return fmt.Sprintf("the task %s goes on, so get it or subscribe to it; %v", e.TaskID, e.Cause)
}

func (e *Interrupted) Unwrap() error { return e.Cause }

// settle gives a record the agent's answer.
func (r *Runner) settle(record *taskstore.Record, result caller.Result) {
	record.Artifacts, record.Metadata = result.Task.Artifacts, maps.Clone(result.Task.Metadata)
	record.Turn.Instance = result.Instance.String()
	if dropReceipt(record); result.Receipt != "" {
		record.Metadata, record.SignedReply = taskwire.With(record.Metadata, KeyReceipt, result.Receipt), result.Body
	}
	r.end(record, result.Task.Status)
}

func stateOf(record taskstore.Record) lifecycle.State {
	return lifecycle.Of(record.Status.State, record.Turn.Cancel)
}

// fail ends a record that has no answer from its agent.
func (r *Runner) fail(record *taskstore.Record, state lifecycle.State, reason, text string) {
	if dropReceipt(record); reason != "" {
		record.Metadata = taskwire.With(record.Metadata, taskwire.KeyReason, reason)
	}
	r.end(record, taskwire.Remark(state.A2A(), text, r.now()))
}

func (r *Runner) end(record *taskstore.Record, status a2a.Status) {
	record.Runner, record.Status = "", live.Stamp(record.Task, status)
	record.Turn.Grant.Credential = nil
	if record.Status.Time = r.now(); status.Message != nil {
		record.Status.Message.Role = a2a.RoleAgent // An agent cannot put words in the user's mouth.
		record.History = append(record.History, *record.Status.Message)
	}
}

// dropReceipt removes a receipt that is not for the record's state.
func dropReceipt(record *taskstore.Record) {
	delete(record.Metadata, KeyReceipt)
	record.SignedReply = nil
}
