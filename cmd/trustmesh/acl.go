package main

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/statefile"
)

func (a *app) aclCommand() *cobra.Command {
	return group("acl", "Work with the broker's permissions",
		a.compileCommand(),
		a.probeCommand(),
		a.aclAuditCommand(), whoCanCommand(), a.applyCommand(),
	)
}

// compileFormat is one thing that `acl compile` can write.
type compileFormat struct {
	name string
	// text is what is printed without --out.
	text func(*meshfile.File) (string, error)
	// file is the name under which --out writes the text.
	file string
	// files, if set, gives all that --out writes into dir, file among it.
	files func(f *meshfile.File, dir string) (map[string]string, error)
	// server, if set, is the program that starts a broker from file.
	server string
}

var compileFormats = []compileFormat{
	{name: "nats", text: launch.CompileNATS, file: "nats.conf", files: natsFiles, server: "nats-server"},
	{name: "mosquitto", text: launch.CompileMosquittoACL, file: "mosquitto.conf", files: launch.CompileMosquitto, server: "mosquitto"},
	{name: "solace-semp", text: solaceSEMP, file: "solace.json"},
	{name: "solace-cli", text: solaceCLI, file: "solace.cli"},
	{name: "terraform", text: solaceTerraform, file: "trustmesh.tf"},
}

func natsFiles(f *meshfile.File, _ string) (map[string]string, error) {
	if err := f.Broker.CheckServer(false); err != nil {
		return nil, err
	}
	text, err := launch.CompileNATS(f)
	return map[string]string{"nats.conf": text}, err
}

func (a *app) compileCommand() *cobra.Command {
	var name, out string
	var names []string
	for _, format := range compileFormats {
		names = append(names, format.name)
	}
	cmd := &cobra.Command{
		Use: "compile --format FORMAT", Short: "Print the broker's configuration, with a login and an ACL for each component", Args: cobra.NoArgs,
		Long: "Print the broker's configuration, with a login and an ACL for each component.\n" +
			"It holds no plain password. Passwords that are missing are made in the state folder.\n" +
			"For Mosquitto it prints the ACL file, and --out adds mosquitto.conf and the password file.",
		Example: "  trustmesh acl compile --format nats --out broker\n  nats-server -c broker/nats.conf",
		RunE: func(*cobra.Command, []string) error {
			i := slices.Index(names, name)
			if i < 0 {
				return usagef("the format %q is not supported: use --format %s", name, strings.Join(names, ", "))
			}
			file, err := a.load()
			if err != nil {
				return err
			}
			if out != "" {
				return compileFormats[i].write(file, out)
			}
			text, err := compileFormats[i].text(file)
			if err != nil {
				return usageError{err}
			}
			return printText(text)
		},
	}
	cmd.Flags().StringVar(&name, "format", "nats", "one of "+strings.Join(names, ", "))
	cmd.Flags().StringVar(&out, "out", "", "write the configuration, and the files that it needs, into this folder instead")
	return cmd
}

func (c compileFormat) write(f *meshfile.File, dir string) (err error) {
	files := map[string]string{}
	if c.files != nil {
		files, err = c.files(f, dir)
	} else {
		files[c.file], err = c.text(f)
	}
	if err != nil {
		return usageError{err}
	}
	byPath := map[string][]byte{}
	for name, text := range files {
		byPath[filepath.Join(dir, name)] = []byte(text)
	}
	if err := statefile.WriteAll(byPath); err != nil {
		return err
	}
	path := filepath.Join(dir, c.file)
	if c.server == "" {
		return printText(fmt.Sprintf("Wrote %s.\n", path))
	}
	return printText(fmt.Sprintf("Wrote %s. Start the broker with: %s -c %s\n", path, c.server, printable.ShellWord(path)))
}
