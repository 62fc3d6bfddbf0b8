package meshfile

import (
	"cmp"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/internal/authz"
	"github.com/trustmesh/trustmesh/internal/weburl"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Component is one entry of the file's components.
type Component struct {
	Type     trustcard.Type `yaml:"type"`
	ID       string         `yaml:"id"`
	External bool           `yaml:"external"`
	Login    Login          `yaml:"broker"`
	// MonitorListen, if set, is where /healthz, /readyz and /metrics are served.
	MonitorListen string `yaml:"monitor_listen"`
	Settings
	GatewayKeys
	AgentKeys
	HubKeys
	NodeKeys

	Name trustcard.Component
	// Authoriser is set for a gateway.
	Authoriser authz.Config
	node       yamlconf.Node
}

// ownKeys are the keys that only one type of component may have, but see
// [Component.mayHave].
var ownKeys = []struct {
	typ  trustcard.Type
	keys []string
}{
	{trustcard.Gateway, yamlconf.Keys[GatewayKeys]()},
	{trustcard.Agent, yamlconf.Keys[AgentKeys]()},
	{trustcard.Hub, yamlconf.Keys[HubKeys]()},
	{trustcard.Node, yamlconf.Keys[NodeKeys]()},
}

// mayHave reports whether the component shares a key of another type.
func (c *Component) mayHave(key string) bool {
	return (c.Type == trustcard.Hub || c.Type == trustcard.Node) && (key == "listen" || key == "announce" || key == "bind_address")
}

func (f *File) readComponent(node yamlconf.Node, defaults Settings) (Component, error) {
	c := Component{Settings: defaults, GatewayKeys: GatewayKeys{Binding: true, Listen: "127.0.0.1:8080"}, node: node}
	err := yamlconf.Decode(node, &c)
	if err != nil {
		return c, err
	}
	types := []string{string(trustcard.Gateway), string(trustcard.Agent), string(trustcard.IAM), string(trustcard.Hub), string(trustcard.Node)}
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
			if own.typ != c.Type && node.Has(key) && !c.mayHave(key) {
				return c, node.At(key).Errorf("%s applies to a component of type %s, and %s is of type %s", key, own.typ, c.ID, c.Type)
			}
		}
	}
	c.TrustCard.PEMFile = f.resolve(c.TrustCard.PEMFile)
	if err := cmp.Or(c.check(node), c.checkMonitor(), f.checkLogin(&c.Login, node.At("broker"))); err != nil {
		return c, err
	}
	switch c.Type {
	case trustcard.Gateway:
		err = f.checkGateway(&c)
	case trustcard.Agent:
		err = f.checkAgent(&c)
	case trustcard.IAM:
		c.IAM.Database = f.database(c.IAM.Database, &c, "iam.db")
	case trustcard.Hub:
		err = f.checkHub(&c)
	case trustcard.Node:
		err = f.checkNode(&c)
	}
	return c, err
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
		if c.Type == trustcard.Gateway && !c.External && !strings.HasSuffix(c.Listen, ":0") && weburl.IsLoopbackAddress(c.Listen) {
			if other := listeners[c.Listen]; other != "" {
				return c.node.At("listen").Errorf("gateway %s listens on %s already: give %s its own address", other, c.Listen, c.ID)
			}
			listeners[c.Listen] = c.ID
		}
	}
	for _, c := range f.Components {
		if id := c.Gateway.DefaultAgent; c.Type == trustcard.Gateway && id != "" && !slices.Contains(agents, id) {
			return c.node.Errorf("the default_agent of %s is %.70q, which is no agent of this mesh: the nearest is %q", c.ID, id, yamlconf.Nearest(id, agents))
		}
		for _, id := range c.Calls {
			if callee := byID[strings.ToLower(id)]; id != acl.AllAgents && (callee.ID != id || callee.Type != trustcard.Agent && callee.Type != trustcard.Hub) {
				return c.node.At("calls").Errorf("%s calls %.70q, which is no agent or hub of this mesh: the nearest is %q",
					c.ID, id, yamlconf.Nearest(id, slices.Concat(agents, f.hubIDs())))
			}
		}
		if c.Builtin == Relay && byID[strings.ToLower(c.Calls[0])].Type == trustcard.Hub {
			return c.node.At("calls").Errorf("a relay delegates to the first of its calls, and %s is a hub: name an agent first", c.Calls[0])
		}
	}
	if services := f.OfType(trustcard.IAM); len(services) > 1 {
		return services[1].node.Errorf("a mesh has one iam component, and %s is it: run that one several times for replicas", services[0].ID)
	}
	return nil
}
