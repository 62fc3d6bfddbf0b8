package gateway

import (
	"context"
	"errors"
	"fmt"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/taskrun"
	"github.com/trustmesh/trustmesh/internal/taskstore"
)

func (in *invocation) replyEvent(event a2a.Event) error { return in.reply(result{event: event}) }

func (in *invocation) owns(record taskstore.Record) bool {
	return record.Owner() == taskstore.OwnerOf(in.who.Claims)
}

// addresses reports whether a task lies where the request was authorised.
func (in *invocation) addresses(record taskstore.Record) bool {
	return record.Workspace == in.Workspace && (in.Flow == "" || record.Agent == in.Flow)
}

func allTasksIn(workspace string) iam.Check {
	return iam.Check{Capability: iam.CapTasksAll, Resource: iam.Resource{Workspace: workspace}}
}

// visible gives the same answer for another user's task as for none.
func (g *Gateway) visible(ctx context.Context, in *invocation, record taskstore.Record) error {
	if in.owns(record) {
		return nil
	}
	check := allTasksIn(record.Workspace)
	all, err := g.decide(ctx, in.who, check)
	if err != nil {
		return err
	}
	about := *in
	about.args.TaskID = record.ID
	if err := g.recordDecision(ctx, &about, all.Allow, []iam.Check{check}); !errors.Is(err, errAccessDenied) {
		return err
	}
	return taskstore.ErrNotFound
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

// send starts a task or continues one, which [Gateway.mayJoin] has found to be the sender's.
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
	user, err := g.attest(ctx, in, in.agent)
	if err != nil {
		return err
	}
	send := taskrun.Send{User: user, Credential: &in.who.Identity, Request: in.args, NewTask: in.newTask, Reply: in.replyEvent}
	if message.TaskID == "" {
		return g.tasks.Begin(ctx, in.Flow, in.Workspace, send)
	}
	record, err := g.tasks.Get(ctx, message.TaskID)
	if err != nil {
		return err
	}
	return g.tasks.Continue(ctx, record, send)
}

// mayJoin is part of the decision on a message: it may name only its sender's own
// task or context. Not even tasks:all lets anyone speak in another's.
func (g *Gateway) mayJoin(ctx context.Context, in *invocation) (bool, error) {
	message := in.args.Message
	if message.TaskID == "" {
		return g.tasks.MayUseContext(ctx, message.ContextID, in.who.Claims)
	}
	record, err := g.tasks.Head(ctx, message.TaskID)
	if errors.Is(err, taskstore.ErrNotFound) {
		return false, nil
	}
	return err == nil && in.addresses(record) && in.owns(record), err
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
	if record, err = g.tasks.Cancel(ctx, record.ID); err != nil {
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
	check := allTasksIn(in.Workspace)
	all, err := g.decide(ctx, in.who, check)
	if err == nil && all.Allow {
		err = g.recordDecision(ctx, in, true, []iam.Check{check})
	}
	if err != nil {
		return err
	}
	page, err := g.tasks.List(ctx, taskstore.Query{
		TaskQuery: in.args.Query, Workspace: in.Workspace, Agent: in.Flow, Owner: taskstore.OwnerOf(in.who.Claims), AllOwners: all.Allow,
	})
	if err != nil {
		return err
	}
	return in.reply(result{page: &page})
}
