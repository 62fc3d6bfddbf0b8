package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/demo"
)

func (a *app) demoCommand() *cobra.Command {
	options := demo.Options{Out: safeWriter{os.Stdout}}
	cmd := &cobra.Command{
		Use: "demo", Short: "Run a throwaway mesh, send a task through two agents to a tool, and watch forgeries fail", Args: cobra.NoArgs,
		Example: "  trustmesh demo --keep",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flag("log-level").Changed { // The story reads better without them.
				options.Logger = a.log
			}
			return demo.Run(cmd.Context(), options)
		},
	}
	cmd.Flags().BoolVar(&options.Keep, "keep", false, "leave the mesh running until interrupted")
	return cmd
}
