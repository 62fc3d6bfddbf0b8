package launch

import (
	"cmp"
	"context"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/internal/meshfile"
)

func (p *part) startAgent(ctx context.Context) error {
	handler, description := p.handler()
	description = cmp.Or(p.Description, description)
	cfg := agent.Config{
		Namespace: p.mesh.File.Namespace.String(), ID: p.ID, Keys: p.keys, Trust: p.Trust(), Logger: p.log,
		Card:          a2a.AgentCard{Description: description, Skills: []a2a.Skill{{ID: p.ID, Name: p.ID, Description: description}}},
		RequireScopes: p.RequireScopes, RequireBinding: p.RequireBinding,
		MaxConcurrent: p.Agent.MaxConcurrent, DrainTimeout: p.Agent.DrainTimeout.Duration(),
		AckTimeout: p.Agent.AckTimeout.Duration(), SilenceTimeout: p.Agent.SilenceTimeout.Duration(),
	}
	for _, other := range p.mesh.File.Components {
		if other.UnsignedReplies {
			cfg.UnsignedAgents = append(cfg.UnsignedAgents, other.ID)
		}
	}
	mesh, err := agent.Connect(ctx, p.conn, cfg)
	if err != nil {
		return err
	}
	p.onStop(mesh.Close)
	return mesh.Start(ctx, handler)
}

func (p *part) handler() (handler agent.Handler, description string) {
	switch p.Builtin {
	case meshfile.Echo:
		return builtin.Echo, "Answers with what it was sent."
	case meshfile.WhoAmI:
		return builtin.WhoAmI, "Answers with the user and the chain that it verified."
	case meshfile.Relay:
		return builtin.Relay(p.Calls[0]), "Delegates each task to " + p.Calls[0] + "."
	}
	return p.mesh.options.Handlers[p.ID], "The agent " + p.ID + "."
}
