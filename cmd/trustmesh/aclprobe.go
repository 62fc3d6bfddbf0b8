package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/acl/probe"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

func (a *app) probeCommand() *cobra.Command {
	var cfg probe.Config
	var asJSON bool
	cmd := &cobra.Command{
		Use: "probe", Short: "Try, on the running broker, what each component must and must not be able to do", Args: cobra.NoArgs,
		Long: "Log in to the running broker as each component, and try what must and must not work.\n" +
			"Only delivery to a second connection counts. Running components refuse the markers, and log that.\n" +
			"Exit 1 on findings.",
		Example: "  trustmesh acl probe --json",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cfg.Patience <= 0 {
				return usagef("--wait must be more than zero, such as 10s")
			}
			file, err := a.load()
			if err != nil {
				return err
			}
			done := working("probing the broker")
			report, err := launch.Probe(cmd.Context(), file.Servers(), cfg, dialKnown(file))
			if done(); err != nil {
				return err
			}
			return printProbe(report, asJSON)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().DurationVar(&cfg.Patience, "wait", 10*time.Second, "how long a login or a marker may take")
	cmd.Flags().StringArrayVar(&cfg.Streams, "stream", nil, "a JetStream stream to try direct gets on; may be repeated")
	return cmd
}

// dialKnown never makes a password, which the broker could not know.
func dialKnown(file *meshfile.File) func(context.Context, *meshfile.File, trustcard.Component) (broker.Conn, error) {
	components := map[trustcard.Component]meshfile.Component{}
	for _, c := range file.Components {
		components[c.Name] = c
	}
	return func(ctx context.Context, server *meshfile.File, as trustcard.Component) (broker.Conn, error) {
		if !launch.HasLogin(file, components[as]) {
			return nil, errors.New("neither the mesh file nor the state folder holds its credentials")
		}
		return launch.Dial(ctx, server, components[as], nil)
	}
}

func printProbe(report probe.Report, asJSON bool) (err error) {
	if asJSON {
		err = printJSON(report)
	} else {
		err = printText(findingsText(report.Findings) + fmt.Sprintf("Made %d checks with %d logins.\n", report.Checks, report.Logins))
	}
	if err == nil && len(report.Findings) > 0 {
		return fmt.Errorf("the probe has findings: %d", len(report.Findings))
	}
	return err
}
