package gateway

import (
	"context"
	"fmt"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/taskrun"
	"github.com/trustmesh/trustmesh/internal/taskstore"
)

func (in *invocation) replyEvent(event a2a.Event) error { return in.reply(result{event: event}) }

func (in *invocation) owns(record taskstore.Record) bool {
	return record.Owner() == taskstore.OwnerOf(in.user)
}

// addresses reports whether a task lies where the request was authorised.
func (in *invocation) addresses(record taskstore.Record) bool {
	return record.Workspace == in.Workspace && (in.Flow == "" || record.Agent == in.Flow)
}

func (g *Gateway) seesAll(ctx context.Context, in *invocation, workspace string) (bool, error) {
	return g.allowed(ctx, in.who, iam.Check{Capability: iam.CapTasksAll, Resource: iam.Resource{Workspace: workspace}})
}

// visible gives the same answer for another user's task as for none.
func (g *Gateway) visible(ctx context.Context, in *invocation, record taskstore.Record) error {
	if in.owns(record) {
		return nil
	}
	all, err := g.seesAll(ctx, in, record.Workspace)
	if err == nil && !all {
		return taskstore.ErrNotFound
	}
	return err
}

// find returns the task that a get, cancel or subscribe names.
func (g *Gateway) find(ctx context.Context, in *invocation) (taskstore.Record, error) {
	record, err := g.tasks.Get(ctx, in.args.TaskID)
	if err != nil {
		return record, err
	}
	if !in.addresses(record) {
		return record, taskstore.ErrNotFound
	}
	return record, g.visible(ctx, in, record)
}

// send starts a task or continues one. Not even tasks:all lets anyone speak in
// another's task or context.
func (g *Gateway) send(ctx context.Context, in *invocation) error {
	message := in.args.Message
	if len(message.ReferenceTaskIDs) > maxReferences {
		return &a2a.Error{Code: a2a.CodeInvalidParams, Message: fmt.Sprintf("Invalid params: a message may refer to at most %d tasks", maxReferences)}
	}
	for _, id := range message.ReferenceTaskIDs {
		record, err := g.tasks.Head(ctx, id)
		if err == nil {
			err = g.visible(ctx, in, record)
		}
		if err != nil {
			return err
		}
	}
	send := taskrun.Send{User: in.user, Request: in.args, Reply: in.replyEvent}
	if message.TaskID == "" {
		return g.tasks.Begin(ctx, in.Flow, in.Workspace, send)
	}
	record, err := g.tasks.Get(ctx, message.TaskID)
	if err != nil {
		return err
	}
	if !in.addresses(record) || !in.owns(record) {
		return taskstore.ErrNotFound
	}
	return g.tasks.Continue(ctx, record, send)
}

func (g *Gateway) getTask(ctx context.Context, in *invocation) error {
	record, err := g.find(ctx, in)
	if err != nil {
		return err
	}
	return in.reply(result{record: &record})
}

func (g *Gateway) cancelTask(ctx context.Context, in *invocation) error {
	record, err := g.find(ctx, in)
	if err != nil {
		return err
	}
	by := in.user
	if agent, ok := g.agent(record.Agent); ok && in.key != opA2ACancel { // Its agent was not known before.
		if by, err = g.attest(ctx, in.who, g.agents.Load().reach(agent)); err != nil {
			return err
		}
	}
	if record, err = g.tasks.Cancel(ctx, record.ID, by); err != nil {
		return err
	}
	return in.reply(result{record: &record})
}

func (g *Gateway) subscribe(ctx context.Context, in *invocation) error {
	record, err := g.find(ctx, in)
	if err != nil {
		return err
	}
	// 1.0 demands this error. 0.3 leaves it open, and its clients want the result.
	if state := record.Status.State; state.Ended() && in.args.Version == a2a.V1 {
		return &a2a.Error{Code: a2a.CodeUnsupported, Message: "The task is already " + string(state) + ": get it instead"}
	}
	return g.tasks.Answer(ctx, record, in.args, in.replyEvent)
}

func (g *Gateway) listTasks(ctx context.Context, in *invocation) error {
	all, err := g.seesAll(ctx, in, in.Workspace)
	if err != nil {
		return err
	}
	page, err := g.tasks.List(ctx, taskstore.Query{
		TaskQuery: in.args.Query, Workspace: in.Workspace, Agent: in.Flow, Owner: taskstore.OwnerOf(in.user), AllOwners: all,
	})
	if err != nil {
		return err
	}
	return in.reply(result{page: &page})
}
