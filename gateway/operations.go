package gateway

import (
	"cmp"
	"context"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/trustcard"
)

// operationKey is <kind>:<op> or flow-service:<kind>.
type operationKey string

const (
	opA2ASend      operationKey = "a2a:send"
	opA2AGet       operationKey = "a2a:get"
	opA2AList      operationKey = "a2a:list"
	opA2ACancel    operationKey = "a2a:cancel"
	opA2ASubscribe operationKey = "a2a:subscribe"
	opPlainCall    operationKey = "flow-service:agent"
	opAgentsList   operationKey = "agents:list"
	opAgentsGet    operationKey = "agents:get"
	opTasksList    operationKey = "tasks:list"
	opTasksGet     operationKey = "tasks:get"
	opTasksCancel  operationKey = "tasks:cancel"
)

// level is how much of the address an operation is authorised on.
type level int

const (
	workspaceLevel level = iota + 1
	flowLevel
)

// operation is one row of the table.
type operation struct {
	capability iam.Capability
	level      level
	run        func(*Gateway, context.Context, *invocation) error
}

// operations is the one table. Nothing that needs a credential runs except
// through [Gateway.invoke] and a row here.
var operations = map[operationKey]operation{
	opA2ASend:      {iam.CapAgent, flowLevel, (*Gateway).send},
	opA2ACancel:    {iam.CapAgent, flowLevel, (*Gateway).cancelTask},
	opA2AGet:       {iam.CapTasksRead, workspaceLevel, (*Gateway).getTask},
	opA2AList:      {iam.CapTasksRead, workspaceLevel, (*Gateway).listTasks},
	opA2ASubscribe: {iam.CapTasksRead, workspaceLevel, (*Gateway).subscribe},
	opPlainCall:    {iam.CapAgent, flowLevel, (*Gateway).send},
	opAgentsList:   {iam.CapAgentsRead, workspaceLevel, (*Gateway).listAgents},
	opAgentsGet:    {iam.CapAgentsRead, workspaceLevel, (*Gateway).getAgent},
	opTasksList:    {iam.CapTasksRead, workspaceLevel, (*Gateway).listTasks},
	opTasksGet:     {iam.CapTasksRead, workspaceLevel, (*Gateway).getTask},
	opTasksCancel:  {iam.CapTasksRead, workspaceLevel, (*Gateway).cancelTask},
}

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
	args    a2a.Request
	baseURL string
	reply   func(result) error

	// invoke fills these in.
	who   iam.Identity
	user  identity.Claims
	agent offered
}

// result is an operation's answer, or one item of its stream. One field is set.
type result struct {
	event  a2a.Event
	record *taskstore.Record
	page   *taskstore.Page
	agents []listedAgent
}

// invoke settles the address, asks the regime, and runs the operation.
func (g *Gateway) invoke(ctx context.Context, who iam.Identity, in *invocation) (err error) {
	op, ok := operations[in.key]
	if !ok {
		return badRequest("there is no operation %.60q", in.key)
	}
	if err := g.locate(in, op, who); err != nil {
		return err
	}
	check := iam.Check{Capability: op.capability, Resource: iam.Resource{Workspace: in.Workspace}}
	var flows []iam.Resource
	if op.level == flowLevel {
		check.Resource.Flow, flows = in.Flow, g.agents.Load().reach(in.agent)
	}
	if in.user, err = g.attest(ctx, who, flows); err != nil {
		return err
	}
	if err := g.limiter.admit(taskstore.OwnerOf(in.user), g.member.Now()); err != nil {
		return err
	}
	if err := g.authorise(ctx, who, check); err != nil {
		return err
	}
	if in.args.Method.Streams() && !who.Expires.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, who.Expires.Sub(g.member.Now()), errAuthFailure)
		defer cancel()
	}
	return op.run(g, ctx, in)
}

func (g *Gateway) locate(in *invocation, op operation, who iam.Identity) error {
	if in.Flow != "" || op.level == flowLevel {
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
	in.who, in.Workspace = who, cmp.Or(in.Workspace, who.Workspace, iam.DefaultWorkspace)
	if _, err := trustcard.NewComponent(trustcard.Agent, in.Workspace); err != nil {
		return badRequest("a workspace is named like a component: %v", err)
	}
	return nil
}
