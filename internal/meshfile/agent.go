package meshfile

import (
	"cmp"
	"slices"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
	"github.com/trustmesh/trustmesh/trustcard"
)

// The builtin agents.
const (
	Echo   = "echo"
	WhoAmI = "whoami"
	Relay  = "relay"
)

// AgentKeys are the keys that only an agent has.
type AgentKeys struct {
	Builtin         string   `yaml:"builtin"`
	Description     string   `yaml:"description"`
	Workspace       string   `yaml:"workspace"`
	Calls           []string `yaml:"calls"`
	RequireScopes   []string `yaml:"require_scopes"`
	RequireBinding  bool     `yaml:"require_binding"`
	UnsignedReplies bool     `yaml:"unsigned_replies"`
}

func (f *File) checkAgent(c *Component) error {
	builtins := []string{Echo, WhoAmI, Relay}
	switch at := c.node.At("builtin"); {
	case c.External == (c.Builtin != ""):
		return at.Errorf("agent %s needs exactly one of `builtin` and `external: true`", c.ID)
	case c.Builtin != "" && !slices.Contains(builtins, c.Builtin):
		return at.Errorf("there is no builtin %.30q: the nearest is %q", c.Builtin, yamlconf.Nearest(c.Builtin, builtins))
	case c.Builtin == Relay && (len(c.Calls) == 0 || c.Calls[0] == acl.AllAgents):
		return at.Errorf("a relay delegates to the first of its calls: name an agent there, as in `calls: [billing]`")
	case slices.Contains(c.RequireScopes, ""):
		return c.node.At("require_scopes").Errorf("a scope is empty: write [] to demand none")
	}
	if _, err := trustcard.NewComponent(trustcard.Agent, cmp.Or(c.Workspace, c.ID)); err != nil {
		return c.node.At("workspace").Errorf("a workspace is named like a component: %w", err)
	}
	return nil
}
