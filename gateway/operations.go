package gateway

import (
	"cmp"
	"context"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/iam"
)

// operationKey is <kind>:<op> or flow-service:<kind>.
type operationKey string

const opSend operationKey = "a2a:send"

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
	opSend: {iam.CapAgent, flowLevel, (*Gateway).send},
}

// invocation is a request, parsed once. What is authorised is what is run.
type invocation struct {
	key             operationKey
	workspace, flow string
	args            a2a.Request
	reply           func(a2a.Response) error

	// invoke fills these in.
	who   iam.Identity
	agent offered
}

// invoke settles the address, asks the regime, and runs the operation.
func (g *Gateway) invoke(ctx context.Context, who iam.Identity, in *invocation) error {
	op, ok := operations[in.key]
	if !ok {
		return badRequest("there is no operation %.60q", in.key)
	}
	if in.flow != "" || op.level == flowLevel {
		if in.agent, ok = g.agent(in.flow); !ok {
			return notFound("there is no agent %.70q in this mesh", in.flow)
		}
		// An agent's workspace comes from the mesh file, never from the client.
		if in.workspace != "" && in.workspace != in.agent.Workspace {
			return errAccessDenied
		}
		in.workspace = in.agent.Workspace
	}
	in.who, in.workspace = who, cmp.Or(in.workspace, who.Workspace, iam.DefaultWorkspace)
	check := iam.Check{Capability: op.capability, Resource: iam.Resource{Workspace: in.workspace}}
	if op.level == flowLevel {
		check.Resource.Flow = in.flow
	}
	if err := g.authorise(ctx, who, check); err != nil {
		return err
	}
	return op.run(g, ctx, in)
}
