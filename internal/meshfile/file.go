// Package meshfile reads and checks the one file that describes a mesh.
package meshfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
	"github.com/trustmesh/trustmesh/trustcard"
)

const formatVersion = 1

// File is a mesh file that has passed every check. Its paths are absolute.
type File struct {
	Path       string
	StateDir   string
	Namespace  trustcard.Namespace
	Broker     Broker
	Components []Component
}

// document is the top of the file. Keys may be added within a version; none is
// ever removed or given another meaning.
type document struct {
	Version    int             `yaml:"version"`
	Namespace  string          `yaml:"namespace"`
	Broker     Broker          `yaml:"broker"`
	Components []yamlconf.Node `yaml:"components"`
	Settings
}

// Load reads a mesh file. An empty stateDir means .trustmesh beside it.
func Load(path, stateDir string) (*File, error) {
	root, err := yamlconf.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no mesh file %s: write one with `trustmesh init`, or name yours with --config", path)
	} else if err != nil {
		return nil, err
	}
	f := &File{}
	if f.Path, err = filepath.Abs(path); err != nil {
		return nil, err
	}
	if f.StateDir, err = filepath.Abs(cmp.Or(stateDir, f.resolve(".trustmesh"))); err != nil {
		return nil, err
	}
	if err := f.read(root); err != nil {
		return nil, err
	}
	return f, nil
}

func (f *File) read(root yamlconf.Node) error {
	if root.IsNull() {
		return root.Errorf("the file is empty: `trustmesh init` writes a starter where there is none")
	}
	// The version comes first, since a newer file may have keys that we lack.
	doc := document{Settings: defaultSettings(), Broker: Broker{URL: defaultBrokerURL}}
	if version := root.At("version"); root.Has("version") && yamlconf.Decode(version, &doc.Version) == nil && doc.Version > formatVersion {
		return version.Errorf("this file has version %d, and this trustmesh reads up to %d: upgrade trustmesh", doc.Version, formatVersion)
	}
	err := yamlconf.Decode(root, &doc)
	if err != nil {
		return err
	}
	if doc.Version != formatVersion {
		return root.At("version").Errorf("the file must say `version: %d`", formatVersion)
	}
	if doc.Namespace == "" {
		return root.At("namespace").Errorf("the file needs a namespace, as in `namespace: acme/prod`")
	}
	if f.Namespace, err = trustcard.ParseNamespace(doc.Namespace); err != nil {
		return root.At("namespace").Errorf("%w", err)
	}
	f.Broker = doc.Broker
	if err := cmp.Or(f.checkBroker(root.At("broker")), doc.check(root)); err != nil {
		return err
	}
	if doc.TrustCard.PEMFile != "" {
		return root.At("trustcard", "pem_file").Errorf("components that share a key could sign as each other: set pem_file on each component")
	}
	if len(doc.Components) == 0 {
		return root.At("components").Errorf("the file lists no components")
	}
	for _, node := range doc.Components {
		c, err := f.readComponent(node, doc.Settings)
		if err != nil {
			return err
		}
		f.Components = append(f.Components, c)
	}
	return cmp.Or(f.checkTogether(), f.findHubs(), f.findAuthorisers())
}

// Dir is the folder that the file's relative paths start from.
func (f *File) Dir() string { return filepath.Dir(f.Path) }

func (f *File) resolve(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(f.Dir(), path)
}

// Find returns the component with an id.
func (f *File) Find(id string) (Component, error) {
	var ids []string
	for _, c := range f.Components {
		if c.ID == id {
			return c, nil
		}
		ids = append(ids, c.ID)
	}
	return Component{}, fmt.Errorf("the mesh has no component %.70q: the nearest id is %q", id, yamlconf.Nearest(id, ids))
}

// OfType returns the components of one type, in the file's order.
func (f *File) OfType(t trustcard.Type) []Component {
	var found []Component
	for _, c := range f.Components {
		if c.Type == t {
			found = append(found, c)
		}
	}
	return found
}

// ACL is the mesh as package acl sees it.
func (f *File) ACL() acl.Mesh {
	mesh := acl.Mesh{Namespace: f.Namespace}
	for _, c := range f.Components {
		member := acl.Member{Component: c.Name, Calls: c.Calls}
		if c.Type == trustcard.Node {
			member.Calls = []string{c.Hub}
		}
		mesh.Members = append(mesh.Members, member)
	}
	return mesh
}

// ComponentDir holds a component's password and keys.
func (f *File) ComponentDir(c Component) string { return filepath.Join(f.StateDir, c.ID) }

// AdminKeyPath holds the bootstrap API key.
func (f *File) AdminKeyPath() string { return filepath.Join(f.StateDir, adminKeyName) }

const adminKeyName = "admin-api-key"
