package launch

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/internal/front"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

const upstreamSecretFile = "upstream-secret"

func (p *part) startAgent(ctx context.Context) error {
	handler, description := p.handler()
	description = cmp.Or(p.Description, description)
	cfg := agent.Config{
		Namespace: p.mesh.File.Namespace.String(), ID: p.ID, Keys: p.keys, Now: p.mesh.options.Now, Logger: p.log,
		Trust: p.mesh.File.Trust(p.Component), RevocationsFile: p.revocationsFile(),
		Card:     a2a.AgentCard{Description: description, Skills: []a2a.Skill{{ID: p.ID, Name: p.ID, Description: description}}},
		MeshSize: len(p.mesh.File.Components), Peers: externalPeers(p.mesh.File, p.Component),
		RequireScopes: p.RequireScopes, RequireBinding: p.RequireBinding,
		MaxConcurrent: p.Agent.MaxConcurrent, DrainTimeout: p.Agent.DrainTimeout.Duration(), AtMostOnce: p.Agent.Delivery == meshfile.AtMostOnce,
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
	if p.UpstreamURL != nil || p.Exec != nil {
		return p.startFront(ctx, mesh)
	}
	return mesh.Start(ctx, handler)
}

func (p *part) startFront(ctx context.Context, mesh *agent.Mesh) error {
	tools, err := p.tools()
	if err != nil {
		return err
	}
	cfg := front.Config{Tools: tools, TurnTimeout: p.TurnTimeout.Duration(), MaxRequestBytes: p.conn.MaxMessageBytes(), Logger: p.log}
	if u := p.UpstreamURL; u == nil {
		cfg.Command = &front.Command{Args: p.Exec, Dir: p.mesh.File.Dir(), Env: p.Env, RunAs: p.RunAs, MaxOutputBytes: p.MaxOutputBytes}
	} else {
		secret, err := p.upstreamSecret()
		if err != nil {
			return err
		}
		if !weburl.IsProtected(u.String()) {
			p.log.Warn("the upstream is reached over the network without TLS, so its secret and users' identities cross it in the clear: use https")
		}
		cfg.Upstream = &front.Upstream{URL: u, Secret: secret, Headers: p.UpstreamHeaders, Description: p.Description}
	}
	running, err := front.Start(ctx, mesh, cfg)
	if err == nil {
		p.onStop(running.Close)
	}
	return err
}

func (p *part) upstreamSecret() (string, error) {
	if p.UpstreamSecret != "" {
		return p.UpstreamSecret, nil
	}
	path := filepath.Join(p.mesh.File.ComponentDir(p.Component), upstreamSecretFile)
	secret, err := statefile.EnsureSecret(path, "")
	if err != nil {
		return "", err
	}
	if err := meshfile.CheckUpstreamSecret(secret); err != nil {
		return "", fmt.Errorf("%s: %w: delete the file to have a new one made", path, err)
	}
	return secret, nil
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
