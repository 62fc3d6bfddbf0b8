package main

import (
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/trustmesh/trustmesh/internal/promised"
)

// Not parallel, since cobra keeps flags' completions in a global.
func TestPromisedCommandsAndFlagsStay(t *testing.T) {
	var have []string
	walk(new(app).root(), func(cmd *cobra.Command, _ string) {
		have = append(have, cmd.CommandPath())
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			if have = append(have, cmd.CommandPath()+" --"+f.Name+" "+f.Value.Type()); f.Shorthand != "" {
				have = append(have, cmd.CommandPath()+" -"+f.Shorthand)
			}
		})
	})
	promised.Check(t, "testdata/promised.txt", have)
}
