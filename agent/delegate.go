package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Call is a delegation in full. Agent and the message's parts are required.
type Call struct {
	Agent string
	// Message starts a sub-task or, with the TaskID of one of
	// [Task.WaitingSubTasks], answers it.
	Message a2a.Message
	// Scopes narrows what the sub-agent sees the user hold, and must cover what
	// that agent requires. Nil passes on all; an empty list passes on none.
	Scopes []string
	// OnEvent, if set, gets each status and artifact update as it comes, on the
	// calling goroutine. An error from it cancels the sub-task.
	OnEvent func(a2a.Event) error
}

// Result is a sub-task at the end of a turn.
type Result struct {
	*a2a.Task
	Agent string
	// Receipt is the sub-agent's signature over its answer, already verified.
	Receipt string

	client *caller.Client
	again  caller.Call // how to reach the sub-task
}

// DelegationError reports a sub-task that did not complete.
type DelegationError struct {
	Agent string
	// Reason is an [identity.Reason], or a word such as agent_unreachable. It is
	// empty when the sub-agent's own handler failed.
	Reason string
	// Result is set if the sub-agent took the task and reported how it ended.
	Result *Result

	text string
}

func (e *DelegationError) Error() string { return e.text }

// Delegate has another agent do a sub-task for this task's user, and waits for
// it. The sub-task is cancelled if ctx or this task ends first.
//
// A sub-task that fails gives a [*DelegationError]. One that needs input is no
// error: look at the result's status.
func (t *Task) Delegate(ctx context.Context, agentID string, parts ...a2a.Part) (*Result, error) {
	return t.Call(ctx, Call{Agent: agentID, Message: a2a.Message{Parts: parts}})
}

// Call is [Task.Delegate] with streaming, narrowing and further turns.
func (t *Task) Call(ctx context.Context, call Call) (*Result, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(t.ctx, func() { cancel(context.Cause(t.ctx)) })()
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	client := t.record.server.mesh.calls
	out, exchange, err := t.open(client, call)
	if err != nil {
		return nil, fmt.Errorf("delegate to %s: %w", call.Agent, err)
	}
	over := false
	defer func() { // Deferred, so that it also covers a panic in OnEvent.
		if !over {
			exchange.Abandon()
		}
	}()
	turn, err := exchange.Wait(ctx, call.OnEvent)
	failure, failed := errors.AsType[*caller.Failure](err)
	if over = failed || err == nil; failed {
		return nil, &DelegationError{Agent: call.Agent, Reason: failure.Reason, text: failure.Error()}
	} else if err != nil {
		return nil, err
	}
	out.Instance, out.Known, out.Request = turn.Instance, turn.Task.Clone(), a2a.Request{}
	return t.conclude(&Result{Task: turn.Task, Agent: call.Agent, Receipt: turn.Receipt, client: client, again: out})
}

func (t *Task) open(client *caller.Client, call Call) (out caller.Call, exchange *caller.Exchange, err error) {
	if out.Agent, err = trustcard.NewComponent(trustcard.Agent, call.Agent); err != nil {
		return out, nil, err
	}
	message := call.Message
	if len(message.Parts) == 0 {
		return out, nil, errors.New("the message has no parts")
	}
	err = t.locked(func() error {
		out.Task = t.request.NewSubTask()
		waiting := slices.IndexFunc(t.record.waitingSubs, func(r *Result) bool { return r.Agent == call.Agent && r.again.Task.String() == message.TaskID })
		if waiting >= 0 {
			out = t.record.waitingSubs[waiting].again
			out.Known = out.Known.Clone()
			out.Known.Status, message.ContextID = a2a.Status{State: a2a.StateSubmitted}, out.Known.ContextID
		} else if message.TaskID != "" {
			return fmt.Errorf("the sub-task %.130q is not waiting for input", message.TaskID)
		}
		message.ID, message.Role, message.ContextID = cmp.Or(message.ID, taskwire.NewID()), a2a.RoleUser, cmp.Or(message.ContextID, t.ContextKey())
		out.Request = a2a.Request{Method: a2a.SendMessage, Message: message}
		if call.OnEvent != nil {
			out.Request.Method = a2a.SendStreamingMessage
		}
		member, from, scopes := t.record.server.member, t.request.Request, slices.Clone(call.Scopes)
		out.Sign = func(o identity.Outgoing) (identity.Signed, error) { return member.SignHop(from, scopes, o) }
		if exchange, err = client.Open(out); err == nil && waiting >= 0 {
			t.record.waitingSubs = slices.Delete(t.record.waitingSubs, waiting, waiting+1)
		}
		return err
	})
	return out, exchange, err
}

// conclude keeps a waiting sub-task, to be answered or cancelled with this task.
func (t *Task) conclude(result *Result) (*Result, error) {
	switch state := result.Status.State; {
	case state == a2a.StateCompleted:
		return result, nil
	case state.Ended():
		text := fmt.Sprintf("the task of agent %s is %s", result.Agent, state)
		if remark := result.Status.Message.Text(); remark != "" {
			text += ": " + remark
		}
		return nil, &DelegationError{Agent: result.Agent, Reason: taskwire.Get[string](result.Metadata, taskwire.KeyReason), Result: result, text: text}
	}
	err := t.locked(func() error {
		if len(t.record.waitingSubs) >= maxWaitingSubs {
			return fmt.Errorf("%d sub-tasks are already waiting for input", maxWaitingSubs)
		}
		t.record.waitingSubs = append(t.record.waitingSubs, result)
		return nil
	})
	if err != nil {
		result.abandon()
		return nil, err
	}
	return result, nil
}

// WaitingSubTasks returns the sub-tasks, of this turn or an earlier one, that
// need input. Those left unanswered are cancelled when this task ends.
func (t *Task) WaitingSubTasks() []*Result {
	t.record.mu.Lock()
	defer t.record.mu.Unlock()
	return slices.Clone(t.record.waitingSubs)
}

// abandon cancels a waiting sub-task. If that fails, it lapses where it is.
func (r *Result) abandon() {
	call := r.again
	call.Request = a2a.Request{Method: a2a.CancelTask}
	if exchange, err := r.client.Open(call); err == nil {
		exchange.Abandon()
	}
}
