package main

import (
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/printable"
)

//go:embed starter.yaml
var starter []byte

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use: "init [DIR]", Short: "Write a starter mesh file", Args: cobra.MaximumNArgs(1), Example: "  trustmesh init my-mesh",
		RunE: func(_ *cobra.Command, args []string) error {
			path := a.config
			if len(args) == 1 && !filepath.IsAbs(path) {
				path = filepath.Join(args[0], path)
			}
			if err := writeNew(path, starter); errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%s exists and was left alone: name another folder, or move it away", path)
			} else if err != nil {
				return err
			}
			return printText(a.nextSteps(path))
		},
	}
}

func (a *app) nextSteps(path string) string {
	flags, stateDir := "--config "+printable.ShellWord(path), filepath.Join(filepath.Dir(path), ".trustmesh")
	if a.stateDir != "" {
		flags, stateDir = flags+" --state-dir "+printable.ShellWord(a.stateDir), a.stateDir
	}
	return fmt.Sprintf(`Wrote %s. Start the mesh:

  trustmesh up %s

Then, in another terminal:

  export TRUSTMESH_API_KEY=$(cat %s)
  trustmesh send --gateway http://127.0.0.1:8080 --agent planner "who am I?"
`, path, flags, printable.ShellWord(filepath.Join(stateDir, "admin-api-key")))
}

func writeNew(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return fmt.Errorf("make the folder: %s", err.Error()) // Not wrapped: a file in its place is no mesh file.
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644) //nolint:gosec // The file holds no secret.
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(path)) // Or the next try would find that it exists.
	}
	return nil
}
