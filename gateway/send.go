package gateway

import (
	"cmp"
	"context"
	"errors"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// send starts a task, and follows it to the end of its turn.
func (g *Gateway) send(ctx context.Context, in *invocation) error {
	claims, err := g.attest(ctx, in.who, g.agents.Load().reach(in.agent))
	if err != nil {
		return err
	}
	id, request := trustcard.NewTaskID(), in.args
	request.Message.ContextID = cmp.Or(request.Message.ContextID, taskwire.NewID())
	task := &a2a.Task{ID: id.String(), ContextID: request.Message.ContextID, Status: a2a.Status{State: a2a.StateSubmitted, Time: g.member.Now()}}
	exchange, err := g.calls.Open(caller.Call{
		Agent: in.agent.component, Task: id, Request: request, Known: task,
		Sign: func(out identity.Outgoing) (identity.Signed, error) { return g.member.SignUser(claims, out) },
	})
	if err != nil {
		return err
	}
	report := func(event a2a.Event) error {
		if task.Apply(event); !request.Method.Streams() {
			return nil
		}
		return in.reply(a2a.Response{Event: event})
	}
	if err := report(a2a.Event{Task: task}); err != nil {
		exchange.Close()
		return err
	}
	result, err := exchange.Wait(ctx, report)
	if failure, ok := errors.AsType[*caller.Failure](err); ok {
		task.Metadata = taskwire.With(nil, taskwire.KeyReason, failure.Reason)
		err = report(a2a.Event{Status: &a2a.StatusUpdate{
			TaskID: task.ID, ContextID: task.ContextID, Metadata: task.Metadata,
			Status: taskwire.Remark(a2a.StateFailed, failure.Error(), g.member.Now()),
		}})
	} else if err != nil {
		exchange.Abandon()
	}
	if err != nil || request.Method.Streams() {
		return err
	}
	return in.reply(a2a.Response{Event: a2a.Event{Task: cmp.Or(result.Task, task)}})
}
