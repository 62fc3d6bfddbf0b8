package launch

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge"
	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/front"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

const nodeRetry = 2 * time.Second

func (p *part) closeOnStop(closer func() error) {
	p.onStop(func() {
		if err := closer(); err != nil {
			p.log.Warn("did not stop cleanly", zap.Error(err))
		}
	})
}

func (p *part) startHub(ctx context.Context) error {
	member, err := p.join(ctx)
	if err != nil {
		return err
	}
	running, err := hub.Start(ctx, hub.Config{
		KeysDB: filepath.Join(p.mesh.File.ComponentDir(p.Component), "keys.db"), RotateEvery: p.TrustCard.RotateEvery.Duration(),
		PolicyFile: p.PolicyFile, Listen: p.PeerAddresses(), Announce: p.AnnouncedAddresses(),
		BindAddress: p.BindAddress, TLSCertFile: p.TLSCertFile, TLSKeyFile: p.TLSKeyFile, AdminToken: p.AdminToken,
		Issuers: p.Issuers, ClientID: p.ClientID, Audiences: p.AllowedAudiences, OnMesh: true, Now: p.mesh.options.Now, Logger: p.log,
	})
	if errors.Is(err, hub.ErrConfig) {
		return ConfigError{err}
	} else if err != nil {
		return err
	}
	p.closeOnStop(running.Close)
	stop, err := running.ServeMesh(ctx, member, func(id string) ([]string, bool) {
		c, err := p.mesh.latest.Load().Find(id)
		return c.Groups, err == nil && c.Type == trustcard.Node && c.Hub == p.ID
	})
	if err != nil {
		return err
	}
	p.onStop(stop)
	p.log.Info("the hub is listening", zap.Strings("addresses", running.Addresses()), zap.String("url", running.URL()))
	return nil
}

func (p *part) startNode(ctx context.Context) error {
	cfg := node.Config{
		Dir: filepath.Join(p.mesh.File.ComponentDir(p.Component), "peer"), WorkDir: p.mesh.File.Dir(),
		Listen: p.PeerAddresses(), Announce: p.AnnouncedAddresses(), BindAddress: p.BindAddress, Now: p.mesh.options.Now, Logger: p.log,
	}
	if p.ConfigFile != "" {
		file, err := policy.LoadNodeConfig(p.ConfigFile)
		if err != nil {
			return ConfigError{err}
		}
		cfg.File, cfg.WorkDir = *file, filepath.Dir(p.ConfigFile)
	}
	member, err := p.join(ctx)
	if err != nil {
		return err
	}
	p.metrics.Require(func() string { return "waiting to enrol at the hub" }) // A node that starts replaces this.
	cfg.Source = node.MeshSource(member, p.Hub)
	running, err := p.awaitHub(ctx, cfg)
	switch {
	case errors.Is(err, node.ErrConfig):
		return ConfigError{err}
	case errors.Is(err, policy.ErrDenied):
		// The rest of the mesh must start, or nobody could lift the revocation.
		p.log.Error("the node may not enrol, and serves nothing until it may", zap.Error(err))
		p.keepTrying(ctx, cfg)
	case err != nil:
		return err
	default:
		p.closeOnStop(running.Close)
	}
	return nil
}

// awaitHub starts a node, however long its hub takes to answer.
func (p *part) awaitHub(ctx context.Context, cfg node.Config) (*node.Node, error) {
	for {
		running, err := node.Start(ctx, cfg)
		if err == nil {
			p.log.Info("the node is serving", zap.String("peer", running.ID()), zap.String("url", running.URL()))
		}
		if !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
			return running, err
		}
		p.log.Warn("not ready: waiting for the hub", zap.Error(err))
	}
}

func (p *part) keepTrying(ctx context.Context, cfg node.Config) {
	trying := routines.NewGroup(ctx)
	p.onStop(trying.Stop)
	trying.Go(func(ctx context.Context) {
		for routines.Sleep(ctx, nodeRetry) {
			running, err := p.awaitHub(ctx, cfg)
			if err == nil {
				<-ctx.Done()
				_ = running.Close() // The process is stopping either way.
			} else if !errors.Is(err, policy.ErrDenied) && ctx.Err() == nil {
				p.log.Warn("the node could not start", zap.Error(err))
			}
		}
	})
}

// tools returns nil for an agent that calls no hub.
func (p *part) tools() (front.Tools, error) {
	id := p.mesh.File.FirstHub(p.Component)
	if id == "" {
		return nil, nil
	}
	client, err := bridge.NewClient(bridge.Config{Hub: id, Logger: p.log})
	if err != nil {
		return nil, err
	}
	p.closeOnStop(client.Close)
	return client, nil
}
