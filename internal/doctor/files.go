package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/authz"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/trustcard"
)

const othersMay fs.FileMode = 0o077

func (e *exam) meshFile(context.Context) {
	e.ok(e.Path, "%d components in %s", len(e.file.Components), e.file.Namespace)
	for _, c := range e.file.Components {
		if !c.TrustManager.Enabled {
			e.problem(c.ID, "it signs and checks nothing", "remove `enabled: false` from trust_manager")
		}
	}
	for _, c := range e.here {
		if err := readNamedFiles(c); err != nil {
			e.problem(c.ID, err.Error(), "correct that file, or its path in the mesh file")
		}
	}
}

// readNamedFiles reads what the mesh file only names.
func readNamedFiles(c meshfile.Component) (err error) {
	switch {
	case c.Type == trustcard.Hub:
		_, err = policy.Load(c.PolicyFile)
	case c.ConfigFile != "":
		_, err = policy.LoadNodeConfig(c.ConfigFile)
	case c.Authoriser.Type == authz.RBAC || c.Authoriser.Type == authz.Cedar:
		var stop func()
		if _, stop, err = c.Authoriser.Open(authz.Gateway{ID: c.ID, HomeIdP: c.OIDC.Issuer}); err == nil {
			stop()
		}
	}
	return err
}

func (e *exam) state(context.Context) {
	dir := e.file.StateDir
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		e.skip(dir, "it is made at the first start; if the mesh has run, name its folder with --state-dir")
		return
	}
	if runtime.GOOS == "windows" {
		e.skip(dir, "Windows' access lists are not read")
		return
	}
	var open []string
	err := fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = entry.Info()
		}
		if errors.Is(err, fs.ErrNotExist) { // A running component has replaced it.
			return nil
		}
		if err == nil && info.Mode()&fs.ModeSymlink == 0 && info.Mode()&othersMay != 0 {
			open = append(open, filepath.Join(dir, path))
		}
		return err
	})
	switch {
	case err != nil:
		e.problem(dir, err.Error(), "run doctor as the account that runs the mesh, and let that account own the folder")
	case len(open) > 0:
		e.problem(dir, fmt.Sprintf("other accounts have rights on %d of its files and folders, such as %s", len(open), open[0]),
			"run `chmod -R go= "+printable.ShellWord(dir)+"`")
	default:
		e.ok(dir, "only its owner has access")
	}
}
