package taskrun

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Send is a message, and the attested user who sends it.
type Send struct {
	User identity.Claims
	// Credential is how the user signed in. Without it the turn's grant is not renewed.
	Credential *iam.Identity
	Request    a2a.Request
	// NewTask is the id for a task that this starts. The default is a fresh one.
	NewTask trustcard.TaskID
	// Reply gets what the request's method asks for. The task goes on whether or
	// not it does.
	Reply func(a2a.Event) error
}

// Begin starts a task. A context that is another user's is [taskstore.ErrNotFound].
func (r *Runner) Begin(ctx context.Context, agent, workspace string, s Send) error {
	task := &a2a.Task{ID: cmp.Or(s.NewTask, trustcard.NewTaskID()).String(), ContextID: cmp.Or(s.Request.Message.ContextID, taskwire.NewID())}
	record := r.nextTurn(taskstore.Record{Task: task, Agent: agent, Workspace: workspace, Created: r.now()}, s)
	return r.send(ctx, r.newRun(record), s, r.store.Create)
}

// Continue answers a task that needs input. The caller has checked that it is
// the user's.
func (r *Runner) Continue(ctx context.Context, record taskstore.Record, s Send) error {
	message := s.Request.Message
	switch state := record.Status.State; {
	case message.ContextID != "" && message.ContextID != record.ContextID:
		return &a2a.Error{Code: a2a.CodeInvalidParams, Message: "Invalid params: the task belongs to another context: leave contextId out"}
	case slices.ContainsFunc(record.History, func(m a2a.Message) bool { return m.ID == message.ID && m.Role == a2a.RoleUser }):
		return r.Answer(ctx, record, s.Request, s.Reply) // The client is repeating itself.
	case !stateOf(record).On(lifecycle.Message).Has(lifecycle.BeginTurn):
		return errTakesNoMessage(state)
	}
	turn := r.newRun(r.nextTurn(record, s))
	turn.before = &record
	err := r.send(ctx, turn, s, r.store.Update)
	if errors.Is(err, taskstore.ErrChanged) {
		return errTakesNoMessage(a2a.StateWorking)
	}
	return err
}

func errTakesNoMessage(state a2a.State) error {
	return &a2a.Error{Code: a2a.CodeUnsupported, Message: "The task is " + string(state) + " and takes no message: start a new task in its context"}
}

// nextTurn returns the record with a message added, ready to send.
func (r *Runner) nextTurn(record taskstore.Record, s Send) taskstore.Record {
	record.Task = record.Clone()
	message := s.Request.Message
	message.Role, message.TaskID, message.ContextID = a2a.RoleUser, record.ID, record.ContextID
	record.History, record.Status = append(record.History, message), a2a.Status{State: a2a.StateSubmitted, Time: r.now()}
	dropReceipt(&record)
	delete(record.Metadata, taskwire.KeyReason)
	metadata := maps.Clone(s.Request.Metadata)
	maps.DeleteFunc(metadata, func(key string, _ json.RawMessage) bool { return strings.HasPrefix(key, ownKeys) })
	record.Runner, record.Turn = r.id, taskstore.Turn{
		User: s.User, Started: r.now(), Instance: record.Turn.Instance, Metadata: metadata, OutputModes: s.Request.AcceptedOutputModes,
		Grant: newGrant(r.cfg.Policy.Terms(record.Agent), s.Credential, r.now()),
	}
	if record.Turn.Gateway = r.member.Component().ID(); !r.member.Settings().Disabled {
		record.Turn.Key = r.member.Keys().Current().ID()
	}
	return record
}

func (r *Runner) send(ctx context.Context, turn *run, s Send, write writer) error {
	follower := turn.feed.Follow()
	if err := turn.start(ctx, resend(turn.record, s.Request.Method), write); err != nil {
		return err
	}
	return follower.Answer(ctx, s.Request, s.Reply)
}

// resend returns the request for a record's latest message.
func resend(record taskstore.Record, method a2a.Method) a2a.Request {
	message := record.History[len(record.History)-1]
	if len(record.History) == 1 {
		message.TaskID = "" // In A2A, a message that names a task continues it.
	}
	return a2a.Request{Method: method, Message: message, Metadata: record.Turn.Metadata, AcceptedOutputModes: record.Turn.OutputModes}
}
