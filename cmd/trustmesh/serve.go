package main

import (
	"context"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/launch"
)

func (a *app) upCommand() *cobra.Command {
	return &cobra.Command{
		Use: "up", Short: "Run every component that is not external", Args: cobra.NoArgs,
		Long: "Run every component that is not external, and the embedded broker if the mesh file has one.\n" +
			"A line that starts with \"ready\" says when tasks can be sent. SIGHUP reloads logins, ACLs and\n" +
			"the gateways' agents; SIGTERM lets running tasks drain and stops.",
		Example: "  trustmesh up --config prod.yaml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			file, err := a.load()
			if err != nil {
				return err
			}
			return a.serve(cmd.Context(), func(ctx context.Context) (*launch.Mesh, error) {
				return launch.Up(ctx, file, launch.Options{Logger: a.log})
			})
		},
	}
}

func (a *app) runCommand() *cobra.Command {
	var monitor string
	cmd := &cobra.Command{
		Use: "run ID", Short: "Run one component", Args: cobra.ExactArgs(1),
		Long: "Run one component, waiting for the broker if need be. Run it again for a replica.\n" +
			"It needs only its own state folder, or TRUSTMESH_BROKER_PASSWORD.",
		Example: "  trustmesh run planner",
		RunE: func(cmd *cobra.Command, args []string) error {
			file, c, err := a.loadComponent(args[0])
			if err != nil {
				return err
			}
			if c.External {
				return usagef("%s is external, so a program of your own runs it: log in to the broker as %[1]s", c.ID)
			}
			c.Login = launch.LoginFromEnv(c.Login)
			if c.MonitorListen, err = launch.MonitorAddress(c, monitor); err != nil {
				return err
			}
			return a.serve(cmd.Context(), func(ctx context.Context) (*launch.Mesh, error) {
				return launch.Run(ctx, file, c, launch.Options{Logger: a.log})
			})
		},
	}
	cmd.Flags().StringVar(&monitor, "monitor-listen", "",
		"host:port for /healthz, /readyz and /metrics (default TRUSTMESH_MONITOR_LISTEN, then the component's monitor_listen)")
	return cmd
}

func (a *app) serve(ctx context.Context, start func(context.Context) (*launch.Mesh, error)) error {
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	defer signal.Stop(reload)
	done := working("starting")
	mesh, err := start(ctx)
	done()
	if err != nil && ctx.Err() != nil {
		a.log.Info("stopped before it was ready")
		return nil
	} else if err != nil {
		return err
	}
	defer func() {
		defer working("stopping")()
		mesh.Stop()
	}()
	if err := printText(strings.Join(append([]string{"ready"}, mesh.GatewayURLs()...), " ") + "\n"); err != nil {
		return err
	}
	for {
		select {
		case <-ctx.Done():
			a.log.Info("stopping; running tasks may finish first")
			return nil
		case err := <-mesh.Failed():
			return err
		case <-reload:
			a.reload(mesh)
		}
	}
}

func (a *app) reload(mesh *launch.Mesh) {
	file, err := a.load()
	if err == nil {
		err = mesh.Reload(file)
	}
	if err != nil {
		a.log.Error("did not reload the mesh file; the last good one holds", zap.Error(err))
		return
	}
	a.log.Info("reloaded the mesh file; start a new component with `trustmesh run ID`")
}
