package gateway

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/iamcache"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/trustcard"
)

// address is what a request is about. Either part may be left out.
type address struct {
	Workspace string `json:"workspace"`
	Flow      string `json:"flow"`
}

// merge joins two statements of one address, and refuses them if they differ.
func (a address) merge(b address) (address, error) {
	merged := address{cmp.Or(a.Workspace, b.Workspace), cmp.Or(a.Flow, b.Flow)}
	if cmp.Or(b.Workspace, a.Workspace) != merged.Workspace || cmp.Or(b.Flow, a.Flow) != merged.Flow {
		return merged, badRequest("the request names two workspaces or two agents: name one")
	}
	return merged, nil
}

// invocation is a request, parsed once. What is authorised is what is run.
type invocation struct {
	key operationKey
	address
	// The operation's parameters are in one of these.
	args       a2a.Request
	management management
	search     auditSearch

	baseURL string
	reply   func(result) error

	// invoke fills these in.
	op      operation
	who     *iamcache.Caller
	verdict iamcache.Verdict
	agent   offered
	// newTask is the id that a send will give its task, so that the decision can name it.
	newTask trustcard.TaskID
}

// result is an operation's answer, or one item of its stream. One field is set.
type result struct {
	event    a2a.Event
	record   *taskstore.Record
	page     *taskstore.Page
	agents   []listedAgent
	events   *audit.Page
	document json.RawMessage
}

func replyWith[T any](in *invocation, value T) error {
	document, err := strictjson.Marshal(value)
	if err != nil {
		return err
	}
	return in.reply(result{document: document})
}

// invoke settles the address, asks the regime, writes that down, and runs the operation.
func (g *Gateway) invoke(ctx context.Context, who *iamcache.Caller, in *invocation) error {
	var ok bool
	if in.op, ok = operations[in.key]; !ok {
		return badRequest("there is no operation %.60q", in.key)
	}
	in.who = who
	nameSpan(ctx, in.key)
	if err := g.limiter.admit(taskstore.OwnerOf(who.Claims), g.member.Now()); err != nil {
		return err
	}
	if err := g.locate(in); errors.Is(err, errAccessDenied) {
		return g.recordDecision(ctx, in, false, in.checks(in.op.capability))
	} else if err != nil {
		return err
	}
	if err := g.authorise(ctx, in); err != nil {
		return err
	}
	if in.args.Method.Sends() || in.args.Method.Streams() {
		var done func()
		ctx, done = g.whileValid(ctx, who, in.args.Method.Streams())
		defer done()
	}
	return in.op.run(g, ctx, in)
}

func (g *Gateway) locate(in *invocation) error {
	if in.op.takes&homeByDefault != 0 && in.Workspace == "" {
		in.Workspace = cmp.Or(in.who.Claims.Workspace, in.who.Workspace, iam.DefaultWorkspace)
		in.management.parameters["workspace"] = in.Workspace
		in.management.body.set("workspace", in.Workspace)
	}
	if in.op.level == systemLevel {
		return nil
	}
	if in.Flow != "" || in.op.level == flowLevel {
		var ok bool
		if in.agent, ok = g.agent(in.Flow); !ok {
			return errNoAgent(in.Flow)
		}
		// An agent's workspace comes from the mesh file, never from the client.
		if in.Workspace != "" && in.Workspace != in.agent.Workspace {
			return errAccessDenied
		}
		in.Workspace = in.agent.Workspace
	}
	in.Workspace = cmp.Or(in.Workspace, in.who.Workspace, iam.DefaultWorkspace)
	if _, err := trustcard.NewComponent(trustcard.Agent, in.Workspace); err != nil {
		return badRequest("a workspace is named like a component: %v", err)
	}
	return nil
}

func (in *invocation) checks(capability iam.Capability) []iam.Check {
	check := iam.Check{Capability: capability, Parameters: in.management.parameters}
	if in.op.level != systemLevel {
		check.Resource.Workspace = in.Workspace
	}
	if in.op.level == flowLevel {
		check.Resource.Flow = in.Flow
	}
	if in.management.setsRights {
		return []iam.Check{check, {Capability: iam.CapUsersAdmin, Parameters: check.Parameters}}
	}
	return []iam.Check{check}
}

func (g *Gateway) authorise(ctx context.Context, in *invocation) (err error) {
	var checks []iam.Check
	if in.verdict.Allow = in.op.capability == anyUser; !in.verdict.Allow {
		checks = in.checks(in.op.capability)
		in.verdict, err = g.decide(ctx, in.who, checks...)
	}
	if err == nil && !in.verdict.Allow && in.op.capability == iam.CapKeysAdmin {
		checks, in.management.selfOnly = in.checks(iam.CapKeysSelf), true
		in.verdict, err = g.decide(ctx, in.who, checks...)
	}
	if err != nil {
		return err
	}
	if in.verdict.Allow && in.args.Method.Sends() {
		return g.authoriseMessage(ctx, in, checks)
	}
	return g.recordDecision(ctx, in, in.verdict.Allow, checks)
}

// authoriseMessage gives the same answer for another user's task or context as for none.
func (g *Gateway) authoriseMessage(ctx context.Context, in *invocation, checks []iam.Check) error {
	allow, err := g.mayJoin(ctx, in)
	if err != nil {
		return err
	}
	if allow && in.args.Message.TaskID == "" {
		in.newTask = trustcard.NewTaskID()
	}
	if err := g.recordDecision(ctx, in, allow, checks); allow {
		return err
	}
	return taskstore.ErrNotFound
}

// event describes an invocation for the audit trail.
func (g *Gateway) event(ctx context.Context, in *invocation, kind audit.Kind, outcome audit.Outcome) audit.Event {
	return g.placed(ctx, by(in.who, audit.Event{
		Kind: kind, Outcome: outcome, Operation: string(in.key), Workspace: in.Workspace, Agent: in.Flow, Target: in.management.target,
		TaskID: cmp.Or(in.args.TaskID, in.args.Message.TaskID, in.newTask.String(), in.management.task),
	}))
}

// recordDecision returns the denial, if it is one.
func (g *Gateway) recordDecision(ctx context.Context, in *invocation, allow bool, checks []iam.Check) error {
	event := g.event(ctx, in, audit.Decision, audit.Allowed)
	for _, check := range checks {
		event.Capabilities = append(event.Capabilities, string(check.Capability))
	}
	switch {
	case !allow:
		g.log.Info("denied a request", zap.String("request_id", event.RequestID), zap.String("principal", event.Principal),
			zap.Strings("capabilities", event.Capabilities), zap.String("workspace", in.Workspace), zap.String("flow", in.Flow))
		g.ownRefusal(reasonAccessDenied, fmt.Sprintf("the user %.80q may not do %s", event.User, strings.TrimSpace(event.Operation+" "+in.agent.ID)))
		event.Outcome = audit.Denied
		g.trail.Note(event)
		return errAccessDenied
	case in.op.effect == reads:
		g.trail.Note(event)
		return nil
	}
	// A trail that is away must not stand in the way of cutting someone off.
	if err := g.trail.Record(event); err != nil && in.key != opRevoke && in.key != opLogout {
		return unavailable(err)
	}
	return nil
}

// attest returns the claims for the user's token at an agent. The gateway copies
// them, and reads nothing but whose they are.
func (g *Gateway) attest(ctx context.Context, in *invocation, agent offered) (identity.Claims, error) {
	claims, err := g.regime.Attest(ctx, in.who, g.agents.Load().reach(agent), in.verdict)
	return claims, g.masked(err)
}
