package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/task/notice"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Call is a delegation in full. Agent and the message's parts are required.
type Call struct {
	Agent string
	// Message starts a sub-task or, with the TaskID of one of
	// [Task.WaitingSubTasks], answers it. Under a base-form token they all have
	// one id, and the answer goes to the agent's first.
	Message a2a.Message
	// Metadata and OutputModes are the sub-agent's [Task.Metadata] and [Task.OutputModes].
	Metadata    a2a.Metadata
	OutputModes []string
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

	sub subTask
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
	sub, answered, exchange, err := t.open(trace.SpanContextFromContext(observe.Under(ctx, t.ctx)), call)
	if refusal, refused := errors.AsType[*identity.Refusal](err); refused {
		return nil, &DelegationError{Agent: call.Agent, Reason: string(refusal.Reason), text: fmt.Sprintf("delegate to %s: %v", call.Agent, err)}
	} else if err != nil {
		return nil, fmt.Errorf("delegate to %s: %w", call.Agent, err)
	}
	over := false
	defer func() { // Deferred, so that it also covers a panic in OnEvent.
		t.note(func() { delete(t.calls, exchange) })
		if !over {
			exchange.Abandon()
			t.note(sub.entry.cancel)
		}
	}()
	turn, err := exchange.Wait(ctx, t.from(sub.entry, call.OnEvent))
	failure, failed := errors.AsType[*caller.Failure](err)
	if over = failed || err == nil; failed {
		t.note(func() { sub.entry.mark(failure.State.A2A(), failure.Reason) })
		if failure.State == lifecycle.Waiting {
			_, _ = t.conclude(answered) // It did not take the answer.
		}
		return nil, &DelegationError{Agent: call.Agent, Reason: failure.Reason, text: failure.Error()}
	} else if err != nil {
		return nil, err
	}
	sub.call.Instance, sub.call.Known, sub.from = turn.Instance, turn.Task.Clone(), t.chain()
	sub.call.Request = a2a.Request{Metadata: taskwire.With(nil, taskwire.KeyFollows, sub.call.Request.Message.ID)}
	return t.conclude(&Result{Task: turn.Task, Agent: call.Agent, Receipt: turn.Receipt, sub: sub})
}

// note changes the ledger, unless the end of the turn has closed it.
func (t *Task) note(change func()) {
	_ = t.locked(func() error { change(); return nil })
}

// subTask is how to reach a sub-task.
type subTask struct {
	mesh   *Mesh
	call   caller.Call
	scopes []string
	entry  *entry
	from   *identity.Request // the chain under which its latest turn ended
}

// openTurn signs a turn of a sub-task, each time under this turn's newest chain.
func (t *Task) openTurn(sub subTask) (*caller.Exchange, error) {
	call := sub.call
	call.Sign = func(out identity.Outgoing) (identity.Signed, error) { return t.signHop(t.chain(), sub.scopes, out) }
	if t.request.Bound() {
		call.TurnEnded = func() { t.announceEnd(call.Agent, call.Turn) }
	}
	return sub.mesh.calls.Open(call)
}

// announceEnd has the hops of a sub-task's turn refused from now on. If this turn
// ends before the notice is out, its own caller's notice covers them.
func (t *Task) announceEnd(agent trustcard.Component, turn string) {
	chain := t.chain()
	ended := notice.Ended{Turn: turn, Expires: chain.Terms().Expires.Unix(), Agent: agent.ID()}
	covered := func() bool { return t.request.terms.Turn != "" && t.ctx.Err() != nil }
	t.record.server.mesh.notices.Send(chain.User().Issuer(), ended, covered)
}

// open also returns the waiting sub-task that the call answers, if any.
func (t *Task) open(parent trace.SpanContext, call Call) (sub subTask, answered *Result, exchange *caller.Exchange, err error) {
	sub = subTask{mesh: t.record.server.mesh, scopes: slices.Clone(call.Scopes)}
	out, message := &sub.call, call.Message
	if out.Agent, err = trustcard.NewComponent(trustcard.Agent, call.Agent); err != nil {
		return sub, nil, nil, err
	}
	if len(message.Parts) == 0 {
		return sub, nil, nil, errors.New("the message has no parts")
	}
	err = t.locked(func() error {
		out.Task = t.request.NewSubTask()
		waiting := slices.IndexFunc(t.record.waitingSubs, func(r *Result) bool { return r.Agent == call.Agent && r.sub.call.Task.String() == message.TaskID })
		if waiting >= 0 {
			answered = t.record.waitingSubs[waiting]
			*out, sub.entry = answered.sub.call, answered.sub.entry
			out.Known = out.Known.Clone()
			out.Known.Status, message.ContextID = a2a.Status{State: a2a.StateSubmitted}, out.Known.ContextID
		} else if message.TaskID != "" {
			return fmt.Errorf("the sub-task %.130q is not waiting for input", message.TaskID)
		}
		message.ID, message.Role, message.ContextID = cmp.Or(message.ID, taskwire.NewID()), a2a.RoleUser, cmp.Or(message.ContextID, t.ContextKey())
		metadata := a2a.Metadata{}
		maps.Copy(metadata, call.Metadata)
		delete(metadata, taskwire.KeyFollows)
		maps.Copy(metadata, out.Request.Metadata)
		out.Request = a2a.Request{Method: a2a.SendMessage, Message: message, Metadata: metadata, AcceptedOutputModes: call.OutputModes}
		if call.OnEvent != nil {
			out.Request.Method = a2a.SendStreamingMessage
		}
		out.Parent, out.Turn, out.BaseForm = parent, taskwire.NewTurn(), t.request.baseForm()
		exchange, err = t.openTurn(sub)
		switch refusal, refused := errors.AsType[*identity.Refusal](err); {
		case refused && waiting < 0:
			t.record.ledger.add(call.Agent, out.Task.String()).mark(a2a.StateFailed, string(refusal.Reason))
			return err
		case err != nil:
			return err
		case waiting < 0:
			sub.entry = t.record.ledger.add(call.Agent, out.Task.String())
		default:
			t.record.waitingSubs = slices.Delete(t.record.waitingSubs, waiting, waiting+1)
		}
		if t.calls == nil {
			t.calls = map[*caller.Exchange]struct{}{}
		}
		t.calls[exchange] = struct{}{}
		sub.entry.mark(a2a.StateWorking, "")
		sub.entry.Key, sub.entry.Scopes = t.hopKey(), sub.scopes
		return nil
	})
	return sub, answered, exchange, err
}

// conclude keeps a waiting sub-task, to be answered or cancelled with this task.
func (t *Task) conclude(result *Result) (*Result, error) {
	t.note(func() { t.record.ledger.report(result.sub.entry, result) })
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
		result.abandon(t.chain())
		t.note(result.sub.entry.cancel)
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

// CancelSubTask cancels one of [Task.WaitingSubTasks], and does nothing to any
// other. A sub-task that is running ends with the context of its call.
func (t *Task) CancelSubTask(sub *Result) {
	r := t.record
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.Index(r.waitingSubs, sub); i >= 0 {
		r.waitingSubs = slices.Delete(r.waitingSubs, i, i+1)
		sub.abandon(r.latest)
		sub.sub.entry.cancel()
	}
}

// abandon cancels a waiting sub-task. If that fails, it lapses where it is.
//
// The task's latest chain is the likeliest to have its keys listed still. But that
// may be a cancel's, with no scope to show to an agent that knows no control tokens.
func (r *Result) abandon(latest *identity.Request) {
	sub, member := r.sub, r.sub.mesh.member
	knowsControl := slices.ContainsFunc(member.Registry().CardsOf(sub.call.Agent), func(card trustcard.Card) bool {
		return card.Instance == sub.call.Instance && card.Has(trustcard.FeatureControl)
	})
	useless := latest.Terms().Control && !knowsControl && member.Now().Before(sub.from.Expires())
	if useless || member.CheckRevoked(latest) != nil { // A later turn may be revoked, and the sub-task's own not.
		latest = sub.from
	}
	sub.call.Sign = func(out identity.Outgoing) (identity.Signed, error) { return member.SignHop(latest, sub.scopes, out) }
	sub.mesh.calls.Stop(sub.call)
}
