package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by `make dist`. Otherwise Go's own record of the module serves.
var version string

func versionCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "version", Short: "Print the version", Args: cobra.NoArgs, Example: "  trustmesh version --json",
		RunE: func(*cobra.Command, []string) error {
			report := struct {
				Version  string `json:"version"`
				Go       string `json:"go"`
				Platform string `json:"platform"`
			}{"(devel)", runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
			if info, ok := debug.ReadBuildInfo(); ok {
				report.Version = cmp.Or(version, info.Main.Version, report.Version)
			}
			if asJSON {
				return printJSON(report)
			}
			return printText(fmt.Sprintf("trustmesh %s %s %s\n", report.Version, report.Go, report.Platform))
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
