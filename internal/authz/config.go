// Package authz finds, checks and opens a gateway's authoriser: the
// authorization_service block. Call [Find] when reading the mesh file, and
// [Config.Open] when starting a gateway.
package authz

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

// Variable holds a block that wins over the mesh file's: a path, or JSON text.
const Variable = "SAM_AUTHORIZATION_CONFIG"

const blockKey = "authorization_service"

// Type is a kind of authoriser.
type Type string

// The types.
const (
	Local   Type = "local"
	DenyAll Type = "deny_all"
	None    Type = "none"
	Custom  Type = "custom"
	Cedar   Type = "cedar"
	RBAC    Type = "default_rbac"
)

// keysOf lists the keys that each type reads, beside type.
var keysOf = map[Type][]string{
	Custom: {"regime", "iam"},
	Cedar:  {"policy_path"},
	RBAC:   {"role_to_scope_definitions_path", "user_to_role_assignments_path", "default_roles", "idp_claims_config"},
}

type block struct {
	Type string `yaml:"type"`

	RolesPath    string   `yaml:"role_to_scope_definitions_path"`
	UsersPath    string   `yaml:"user_to_role_assignments_path"`
	DefaultRoles []string `yaml:"default_roles"`
	Claims       struct {
		Key      string              `yaml:"claim_key"`
		Mappings map[string][]string `yaml:"mappings"`
	} `yaml:"idp_claims_config"`

	PolicyPath string `yaml:"policy_path"`

	Regime string `yaml:"regime"`
	IAM    string `yaml:"iam"`
}

// Config is a block that has passed its checks. The files that it names have not
// been read, since only a gateway needs them.
type Config struct {
	Type Type
	// From says where the choice was made, for the log.
	From string

	block block
	node  yamlconf.Node
}

// Mesh is what [Find] must know of the mesh file.
type Mesh struct {
	// Path is the mesh file's, and absolute.
	Path string
	// IAM is the id of its iam component, or "".
	IAM string
}

// Find returns the block in [Variable], else the mesh file's, which is node and
// may be null, else the default. The mesh file's is checked even when it loses.
func Find(node yamlconf.Node, mesh Mesh) (c Config, err error) {
	switch {
	case !node.IsNull():
		if c, err = read(node, filepath.Dir(mesh.Path), mesh); err != nil {
			return Config{}, err
		}
		c.From = mesh.Path
	case mesh.IAM != "":
		c = Config{Type: Local, From: "the default for a mesh with an iam component"}
	default:
		c = Config{Type: DenyAll, From: "the default for a mesh with no iam component"}
	}
	if value := strings.TrimSpace(os.Getenv(Variable)); value != "" {
		return readVariable(value, mesh)
	}
	return c, nil
}

func readVariable(value string, mesh Mesh) (c Config, err error) {
	var node yamlconf.Node
	from, dir := Variable, "."
	if strings.HasPrefix(value, "{") {
		node, err = yamlconf.Parse(Variable, value)
	} else {
		from, dir = Variable+"="+value, filepath.Dir(value)
		if node, err = yamlconf.Read(value); err != nil {
			err = fmt.Errorf("%s must be JSON text or the path of a YAML or JSON file: %w", Variable, err)
		}
	}
	if err != nil {
		return c, err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return c, err
	}
	if node.Has(blockKey) {
		var wrapper struct {
			Block yamlconf.Node `yaml:"authorization_service"`
		}
		if err := yamlconf.Decode(node, &wrapper); err != nil {
			return c, err
		}
		node = wrapper.Block
	}
	c, err = read(node, dir, mesh)
	c.From = from
	return c, err
}

func read(node yamlconf.Node, dir string, mesh Mesh) (Config, error) {
	const choice = "local, default_rbac, cedar, custom, deny_all or none"
	if !node.Has("type") {
		return Config{}, node.Errorf("%s needs a type, as in {type: local}: one of %s", blockKey, choice)
	}
	c := Config{node: node}
	if err := yamlconf.Decode(node, &c.block); err != nil {
		return Config{}, err
	}
	if c.Type = Type(c.block.Type); !slices.Contains([]Type{Local, RBAC, Cedar, Custom, DenyAll, None}, c.Type) {
		return Config{}, node.At("type").Errorf("unknown type %.60q: use %s", c.Type, choice)
	}
	for _, path := range []*string{&c.block.RolesPath, &c.block.UsersPath, &c.block.PolicyPath} {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(dir, *path)
		}
	}
	return c, cmp.Or(c.checkStrayKeys(), c.checkNeeds(mesh))
}

// checkStrayKeys refuses a rule that would be ignored. The two types that have no
// rules are exempt, so that one word switches to them and back.
func (c Config) checkStrayKeys() error {
	for _, owner := range []Type{RBAC, Cedar, Custom} {
		for _, key := range keysOf[owner] {
			if c.node.Has(key) && !slices.Contains([]Type{owner, None, DenyAll}, c.Type) {
				return c.node.At(key).Errorf("%s belongs to the type %s, and %s would ignore it: remove it", key, owner, c.Type)
			}
		}
	}
	return nil
}

func (c Config) checkNeeds(mesh Mesh) error {
	switch b, at := c.block, c.node.At("type"); {
	case c.Type == Local && mesh.IAM == "":
		return at.Errorf("the type local needs an iam component: add {type: iam, id: iam} to the mesh file")
	case c.Type == RBAC && b.RolesPath == "":
		return at.Errorf("the type default_rbac needs role_to_scope_definitions_path, the file that defines the roles")
	case c.Type == Cedar && b.PolicyPath == "":
		return at.Errorf("the type cedar needs policy_path, the file that holds the policies")
	case c.Type == Custom && (b.Regime == "") == (b.IAM == ""):
		return at.Errorf("the type custom needs either regime, the name of one given in Go, or iam, the id of an iam component")
	case c.Type == Custom && b.IAM != "" && b.IAM != mesh.IAM:
		return c.node.At("iam").Errorf("the mesh has no iam component %.60q: list it as {type: iam, id: %.60[1]q, external: true}", b.IAM)
	}
	return nil
}
