package meshfile

import (
	"cmp"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/internal/weburl"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
	"github.com/trustmesh/trustmesh/trustcard"
)

const defaultPeerAddress = "/ip4/127.0.0.1/tcp/0"

// HubKeys are the keys of a hub. A node shares announce and bind_address.
type HubKeys struct {
	PolicyFile string `yaml:"policy_file"`
	Announce   string `yaml:"announce"`
	// BindAddress is that of the HTTP side, which the keys after it configure.
	BindAddress      string   `yaml:"bind_address"`
	Issuers          []string `yaml:"issuers"`
	ClientID         string   `yaml:"client_id"`
	AllowedAudiences []string `yaml:"allowed_audiences"`
	AdminToken       string   `yaml:"admin_token"`
	TLSCertFile      string   `yaml:"tls_cert_file"`
	TLSKeyFile       string   `yaml:"tls_key_file"`
}

// NodeKeys are the keys that only a node has.
type NodeKeys struct {
	Hub        string   `yaml:"hub"`
	Groups     []string `yaml:"groups"`
	ConfigFile string   `yaml:"config_file"`
}

// PeerAddresses returns the multiaddresses on which a hub or a node listens.
func (c Component) PeerAddresses() []string {
	if !c.node.Has("listen") {
		return []string{defaultPeerAddress}
	}
	return splitList(c.Listen)
}

// AnnouncedAddresses returns those that it tells others instead, if any.
func (c Component) AnnouncedAddresses() []string {
	if !c.node.Has("announce") {
		return nil
	}
	return splitList(c.Announce)
}

func splitList(text string) []string { return strings.Split(strings.ReplaceAll(text, " ", ""), ",") }

func checkPeer(c *Component) error {
	if !c.TrustManager.Enabled {
		return c.node.Errorf("a %s takes nobody's word for who they are, so it needs trust_manager.enabled: set that to true for %s", c.Type, c.ID)
	}
	for key, addresses := range map[string][]string{"listen": c.PeerAddresses(), "announce": c.AnnouncedAddresses()} {
		if slices.ContainsFunc(addresses, func(address string) bool { return !strings.HasPrefix(address, "/") }) {
			return c.node.At(key).Errorf(`a %s's %s takes multiaddresses, with commas between, as in "/ip4/127.0.0.1/tcp/4001"`, c.Type, key)
		}
	}
	if c.node.Has("bind_address") {
		if _, _, ok := weburl.SplitAddress(c.BindAddress); !ok {
			return c.node.At("bind_address").Errorf(`bind_address must be host:port, as in "127.0.0.1:9090"`)
		}
	}
	return nil
}

func (f *File) checkHub(c *Component) error {
	for _, key := range []string{"issuers", "client_id", "allowed_audiences", "admin_token", "tls_cert_file", "tls_key_file"} {
		if c.node.Has(key) && !c.node.Has("bind_address") {
			return c.node.At(key).Errorf(`%s applies to the hub's HTTP side: give that a bind_address, as in "127.0.0.1:9090"`, key)
		}
	}
	switch {
	case c.node.Has("policy_file") && c.PolicyFile == "":
		return c.node.At("policy_file").Errorf("policy_file is empty: name a file, or remove the key to use policies.yaml")
	case (c.TLSCertFile == "") != (c.TLSKeyFile == ""):
		return c.node.Errorf("the hub's TLS needs both tls_cert_file and tls_key_file")
	}
	c.PolicyFile, c.TLSCertFile, c.TLSKeyFile = f.resolve(cmp.Or(c.PolicyFile, "policies.yaml")), f.resolve(c.TLSCertFile), f.resolve(c.TLSKeyFile)
	return checkPeer(c)
}

func (f *File) checkNode(c *Component) error {
	switch {
	case c.node.Has("config_file") && c.ConfigFile == "": // An empty variable must not take a node's restrictions away.
		return c.node.At("config_file").Errorf("config_file is empty: name the file with the node's services, or remove the key")
	case slices.Contains(c.Groups, ""):
		return c.node.At("groups").Errorf("a group is empty: name it, or remove it")
	}
	c.ConfigFile = f.resolve(c.ConfigFile)
	return checkPeer(c)
}

func (f *File) hubIDs() (ids []string) {
	for _, c := range f.OfType(trustcard.Hub) {
		ids = append(ids, c.ID)
	}
	return ids
}

// findHubs comes after all components are read, since a node of a mesh with one
// hub need not name it.
func (f *File) findHubs() error {
	hubs := f.hubIDs()
	for i := range f.Components {
		switch c := &f.Components[i]; {
		case c.Type != trustcard.Node || slices.Contains(hubs, c.Hub):
		case len(hubs) == 0:
			return c.node.Errorf("node %s needs a hub: add {type: hub, id: hub} to the components", c.ID)
		case c.node.Has("hub"):
			return c.node.At("hub").Errorf("the hub of %s is %.70q, which is no hub of this mesh: the nearest is %q", c.ID, c.Hub, yamlconf.Nearest(c.Hub, hubs))
		case len(hubs) > 1:
			return c.node.Errorf("the mesh has several hubs: say which is that of %s, as in `hub: %s`", c.ID, hubs[0])
		default:
			c.Hub = hubs[0]
		}
	}
	return nil
}

// FirstHub returns the id of the first hub in an agent's calls, or "".
func (f *File) FirstHub(c Component) string {
	hubs := f.hubIDs()
	if i := slices.IndexFunc(c.Calls, func(id string) bool { return slices.Contains(hubs, id) }); i >= 0 {
		return c.Calls[i]
	}
	return ""
}
