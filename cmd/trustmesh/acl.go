package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/statefile"
)

func (a *app) compileCommand() *cobra.Command {
	var format, out string
	cmd := &cobra.Command{
		Use: "compile --format nats", Short: "Print the broker's configuration, with a login and an ACL for each component", Args: cobra.NoArgs,
		Long: "Print the broker's configuration, with a login and an ACL for each component.\n" +
			"It holds password hashes only. Passwords that are missing are made in the state folder.",
		Example: "  trustmesh acl compile --format nats --out broker\n  nats-server -c broker/nats.conf",
		RunE: func(*cobra.Command, []string) error {
			if format != "nats" {
				return usagef("the format %q is not supported: use --format nats", format)
			}
			file, err := a.load()
			if err != nil {
				return err
			}
			config, err := launch.CompileNATS(file)
			if err != nil {
				return usageError{err}
			}
			if out == "" {
				return printText(config)
			}
			path := filepath.Join(out, "nats.conf")
			if err := statefile.Write(path, []byte(config)); err != nil {
				return err
			}
			return printText(fmt.Sprintf("Wrote %s. Start the broker with: nats-server -c %[1]s\n", path))
		},
	}
	cmd.Flags().StringVar(&format, "format", "nats", "the kind of broker: nats")
	cmd.Flags().StringVar(&out, "out", "", "write nats.conf into this folder instead")
	return cmd
}
