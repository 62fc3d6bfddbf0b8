package meshfile

import (
	"cmp"
	"net"
	"slices"
	"strconv"
	"strings"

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

// Component is one entry of the file's components.
type Component struct {
	Type     trustcard.Type `yaml:"type"`
	ID       string         `yaml:"id"`
	External bool           `yaml:"external"`
	Login    Login          `yaml:"broker"`
	Settings

	Listen  string `yaml:"listen"`
	Binding bool   `yaml:"binding"`

	Builtin         string   `yaml:"builtin"`
	Description     string   `yaml:"description"`
	Workspace       string   `yaml:"workspace"`
	Calls           []string `yaml:"calls"`
	RequireScopes   []string `yaml:"require_scopes"`
	RequireBinding  bool     `yaml:"require_binding"`
	UnsignedReplies bool     `yaml:"unsigned_replies"`

	Name trustcard.Component
	node yamlconf.Node
}

// ownKeys are the keys that only one type of component may have.
var ownKeys = []struct {
	typ  trustcard.Type
	keys []string
}{
	{trustcard.Gateway, []string{"listen", "binding"}},
	{trustcard.Agent, []string{"builtin", "description", "workspace", "calls", "require_scopes", "require_binding", "unsigned_replies"}},
}

func (f *File) readComponent(node yamlconf.Node, defaults Settings) (Component, error) {
	c := Component{Settings: defaults, Binding: true, Listen: "127.0.0.1:8080", node: node}
	err := yamlconf.Decode(node, &c)
	if err != nil {
		return c, err
	}
	types := []string{string(trustcard.Gateway), string(trustcard.Agent), string(trustcard.IAM)}
	if !slices.Contains(types, string(c.Type)) {
		return c, node.At("type").Errorf("the type is %.30q: it must be one of %s", c.Type, strings.Join(types, ", "))
	}
	if c.Name, err = trustcard.NewComponent(c.Type, c.ID); err == nil {
		err = f.Namespace.Fits(c.Name)
	}
	if err != nil {
		return c, node.At("id").Errorf("%w", err)
	}
	if strings.EqualFold(c.ID, adminKeyName) {
		return c, node.At("id").Errorf("the state folder has a file named %s: choose another id", adminKeyName)
	}
	for _, own := range ownKeys {
		for _, key := range own.keys {
			if own.typ != c.Type && node.Has(key) {
				return c, node.At(key).Errorf("%s applies to a component of type %s, and %s is of type %s", key, own.typ, c.ID, c.Type)
			}
		}
	}
	c.TrustCard.PEMFile = f.resolve(c.TrustCard.PEMFile)
	if err := cmp.Or(c.check(node), f.checkLogin(&c.Login, node.At("broker"))); err != nil {
		return c, err
	}
	switch c.Type {
	case trustcard.Gateway:
		err = c.checkGateway()
	case trustcard.Agent:
		err = c.checkAgent()
	}
	return c, err
}

func (c *Component) checkGateway() error {
	_, port, err := net.SplitHostPort(c.Listen)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return c.node.At("listen").Errorf(`listen must be host:port, as in "127.0.0.1:8080"`)
	}
	return nil
}

func (c *Component) checkAgent() error {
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

// checkTogether checks what concerns more than one component.
func (f *File) checkTogether() error {
	// Ids name folders, and some file systems ignore case.
	byID, listeners := map[string]Component{}, map[string]string{}
	var agents []string
	for _, c := range f.Components {
		if other, taken := byID[strings.ToLower(c.ID)]; taken {
			return c.node.At("id").Errorf("the id %s is taken on line %d: an id is a broker login, so it must be unique across types and cases",
				c.ID, other.node.At("id").Line())
		}
		byID[strings.ToLower(c.ID)] = c
		if c.Type == trustcard.Agent {
			agents = append(agents, c.ID)
		}
		if c.Type == trustcard.Gateway && !c.External && !strings.HasSuffix(c.Listen, ":0") && IsLoopback(c.Listen) {
			if other := listeners[c.Listen]; other != "" {
				return c.node.At("listen").Errorf("gateway %s listens on %s already: give %s its own address", other, c.Listen, c.ID)
			}
			listeners[c.Listen] = c.ID
		}
	}
	for _, c := range f.Components {
		for _, id := range c.Calls {
			if callee := byID[strings.ToLower(id)]; id != acl.AllAgents && (callee.ID != id || callee.Type != trustcard.Agent) {
				return c.node.At("calls").Errorf("%s calls %.70q, which is no agent of this mesh: the nearest is %q", c.ID, id, yamlconf.Nearest(id, agents))
			}
		}
	}
	if services := f.OfType(trustcard.IAM); len(services) > 1 {
		return services[1].node.Errorf("a mesh has one iam component, and %s is it: run that one several times for replicas", services[0].ID)
	}
	return nil
}
