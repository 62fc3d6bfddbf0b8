// Package host does what `trustmesh up` and `trustmesh run` do, inside a program of
// your own, so that a mesh file can name IAM regimes that are written in Go.
// Start with [Run].
package host

import (
	"cmp"
	"context"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
)

// Config says what to run.
type Config struct {
	MeshFile string // default trustmesh.yaml
	StateDir string // default .trustmesh beside the mesh file
	// Component is the id of the one component to run. The default is the embedded
	// broker, if there is one, and every component that is not external.
	Component string
	// Regimes are what `authorization_service: {type: custom, regime: NAME}` can
	// name. Each must be comparable, as a pointer is.
	Regimes map[string]iam.Regime
	// Ready, if set, is called once the components can take tasks.
	Ready  func(gatewayURLs []string)
	Logger *zap.Logger // default discards
}

// Run serves until a component fails, or until ctx ends, which once the
// components are ready is no error. It lets running tasks drain before it returns.
func Run(ctx context.Context, cfg Config) error {
	mesh, err := start(ctx, cfg)
	if err != nil {
		return err
	}
	defer mesh.Stop()
	if cfg.Ready != nil {
		cfg.Ready(mesh.GatewayURLs())
	}
	select {
	case <-ctx.Done():
		return nil
	case err := <-mesh.Failed():
		return err
	}
}

func start(ctx context.Context, cfg Config) (*launch.Mesh, error) {
	file, err := meshfile.Load(cmp.Or(cfg.MeshFile, "trustmesh.yaml"), cfg.StateDir)
	if err != nil {
		return nil, err
	}
	options := launch.Options{Logger: cfg.Logger, Regimes: cfg.Regimes}
	if cfg.Component == "" {
		return launch.Up(ctx, file, options)
	}
	c, err := file.Find(cfg.Component)
	if err != nil {
		return nil, err
	}
	c.Login = launch.LoginFromEnv(c.Login)
	if c.MonitorListen, err = launch.MonitorAddress(c, ""); err != nil {
		return nil, err
	}
	return launch.Run(ctx, file, c, options)
}
