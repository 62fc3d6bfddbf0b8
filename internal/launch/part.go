package launch

import (
	"context"
	"path/filepath"
	"slices"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/gateway"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/metrics"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// part is one component, as far as it has started.
type part struct {
	meshfile.Component
	mesh *Mesh
	log  *zap.Logger
	conn broker.Conn
	keys *trustcard.KeyRing
	undo []func()
	// open, if set, lets clients in.
	open func()

	gateway *gateway.Gateway
	url     string

	metrics    *metrics.Set
	monitorURL string
}

func (p *part) onStop(f func()) { p.undo = append(p.undo, f) }

func (p *part) stop() {
	p.metrics.Serving(false)
	for _, undo := range slices.Backward(p.undo) {
		undo()
	}
}

func (p *part) connect(ctx context.Context) (err error) {
	if p.keys, err = KeyRing(p.mesh.File, p.Component); err != nil {
		return err
	}
	if p.conn, err = Dial(ctx, p.mesh.File, p.Component, p.log); err != nil {
		return err
	}
	p.onStop(p.metrics.Connected(p.conn))
	p.onStop(func() {
		if err := p.conn.Close(); err != nil {
			p.log.Warn("the last messages may not have reached the broker", zap.Error(err))
		}
	})
	return nil
}

func (p *part) start(ctx context.Context) error {
	ctx = p.observed(ctx)
	switch p.Type {
	case trustcard.Gateway:
		return p.startGateway(ctx)
	case trustcard.IAM:
		return p.startIAM(ctx)
	case trustcard.Hub:
		return p.startHub(ctx)
	case trustcard.Node:
		return p.startNode(ctx)
	}
	return p.startAgent(ctx)
}

// revocationsFile is where the component keeps the newest list, in a mesh that has one.
func (p *part) revocationsFile() string {
	if p.mesh.File.IAM() == "" || p.Type == trustcard.IAM {
		return ""
	}
	return filepath.Join(p.mesh.File.ComponentDir(p.Component), "revocations.json")
}

func (p *part) join(ctx context.Context) (*identity.Member, error) {
	var interest *registry.Interest
	// Gateways and hubs are few, and may need any card. An IAM service needs no agent's,
	// and must know the mesh's size before a starting crowd asks it for the list.
	if p.Type == trustcard.Node || p.Type == trustcard.IAM {
		interest = &registry.Interest{MeshSize: len(p.mesh.File.Components)}
	}
	member, err := identity.Join(ctx, p.conn, identity.Config{
		Namespace: p.mesh.File.Namespace, Component: p.Name, Keys: p.keys, Settings: p.mesh.File.Trust(p.Component),
		RevocationsFile: p.revocationsFile(), Interest: interest, Now: p.mesh.options.Now, Logger: p.log,
	})
	if err == nil {
		p.onStop(member.Close)
	}
	return member, err
}
