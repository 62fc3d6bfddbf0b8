package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/doctor"
	"github.com/trustmesh/trustmesh/internal/printable"
)

func (a *app) doctorCommand() *cobra.Command {
	var cfg doctor.Config
	var asJSON bool
	cmd := &cobra.Command{
		Use: "doctor", Short: "Check a mesh from this machine, and name the fix for each fault", Args: cobra.NoArgs,
		Long: "Check the mesh file, state folder, keys, databases, broker, logins, ACLs, clocks, gateways and\n" +
			"identity provider, and name the fix for each fault. Run it as the account that runs the mesh.\n" +
			"Running components refuse the markers by which ACLs are probed, and log that. Exit 1 on findings.",
		Example: "  trustmesh doctor\n  trustmesh doctor --config prod.yaml --no-probe --json",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cfg.Patience <= 0 {
				return usagef("--wait must be more than zero, such as 10s")
			}
			done := func() {}
			cfg.Path, cfg.StateDir, cfg.Begin = a.config, a.stateDir, func(area doctor.Area) {
				done()
				done = working("checking the " + string(area))
			}
			report, err := doctor.Run(cmd.Context(), cfg)
			switch done(); {
			case err != nil && cmd.Context().Err() == nil:
				return usageError{err}
			case err != nil:
				return err
			case asJSON:
				err = printJSON(report)
			default:
				err = write(os.Stdout, diagnosis(report))
			}
			if err == nil && report.Findings > 0 {
				return fmt.Errorf("findings: %d", report.Findings)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().BoolVar(&cfg.NoProbe, "no-probe", false, "leave the ACLs out, and so send no markers")
	cmd.Flags().StringVar(&cfg.As, "as", "", "the component whose broker login is in the TRUSTMESH_BROKER_ variables")
	cmd.Flags().DurationVar(&cfg.Patience, "wait", doctor.DefaultPatience, "how long a login, a marker or a request may take")
	return cmd
}

func diagnosis(report doctor.Report) string {
	colours := map[doctor.Status]colour{doctor.OK: green, doctor.Problem: red, doctor.Skipped: yellow, doctor.Warning: yellow}
	oneLine := func(text string) string { return strings.Join(strings.Fields(printable.Text(text)), " ") }
	var out strings.Builder
	var area doctor.Area
	for _, c := range report.Checks {
		if c.Area != area {
			area = c.Area
			fmt.Fprintln(&out, area)
		}
		fmt.Fprintf(&out, "  %s  %s\n", colours[c.Status].on(os.Stdout, fmt.Sprintf("%-7s", c.Status)), oneLine(c.Subject+": "+c.Detail))
		if c.Fix != "" {
			fmt.Fprintf(&out, "           fix: %s\n", printable.Text(c.Fix))
		}
	}
	if report.Findings == 0 {
		out.WriteString("No findings.\n")
	}
	return out.String()
}
