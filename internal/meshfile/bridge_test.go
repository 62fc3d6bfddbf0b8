package meshfile_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const oneHub = "components:\n  - {type: hub, id: hub}\n"

func TestAHubAndANodeDefaultToLoopback(t *testing.T) {
	f := loadGood(t, fileHead+oneHub+`  - {type: node, id: tools, config_file: node.yaml, listen: "/ip4/127.0.0.1/tcp/1, /ip4/127.0.0.1/udp/1/quic-v1"}
  - {type: agent, id: a, builtin: relay, calls: [a, hub]}
`)
	hub, node := f.Components[0], f.Components[1]
	if !slices.Equal(hub.PeerAddresses(), []string{"/ip4/127.0.0.1/tcp/0"}) || hub.BindAddress != "" || hub.PolicyFile != filepath.Join(f.Dir(), "policies.yaml") {
		t.Errorf("the hub listens on %v, with %+v", hub.PeerAddresses(), hub.HubKeys)
	}
	if node.Hub != "hub" || node.ConfigFile != filepath.Join(f.Dir(), "node.yaml") || node.PeerAddresses()[1] != "/ip4/127.0.0.1/udp/1/quic-v1" {
		t.Errorf("the node listens on %v, with %+v", node.PeerAddresses(), node.NodeKeys)
	}
	if _, err := f.ACL().Grants(); err != nil || f.FirstHub(f.Components[2]) != "hub" {
		t.Errorf("the agent's hub is %q, and the grants give %v", f.FirstHub(f.Components[2]), err)
	}
}

func TestEachFaultOfAHubOrANodeNamesItsLine(t *testing.T) {
	for entry, want := range map[string]string{
		"{type: node, id: n, hub: hbu}":                       `the nearest is "hub"`,
		"{type: node, id: n}\n  - {type: hub, id: other}":     "several hubs",
		"{type: node, id: n, config_file: ''}":                "config_file is empty",
		"{type: node, id: n, groups: ['']}":                   "a group is empty",
		"{type: node, id: n, listen: '127.0.0.1:4001'}":       "multiaddresses",
		"{type: node, id: n, calls: [hub]}":                   "applies to a component of type agent",
		"{type: node, id: n, policy_file: p.yaml}":            "applies to a component of type hub",
		"{type: hub, id: h, trust_manager: {enabled: false}}": "needs trust_manager.enabled",
		"{type: hub, id: h, policy_file: ''}":                 "policy_file is empty",
		"{type: hub, id: h, bind_address: '9090'}":            "must be host:port",
		"{type: hub, id: h, issuers: ['https://idp.test']}":   "give that a bind_address",
		"{type: agent, id: a, builtin: relay, calls: [hub]}":  "hub is a hub",
		"{type: agent, id: a, builtin: echo, calls: [hbu]}":   `no agent or hub of this mesh: the nearest is "hub"`,
	} {
		_, err := loadText(t, fileHead+oneHub+"  - "+entry+"\n")
		if text := fmt.Sprint(err); !strings.Contains(text, "mesh.yaml:5:") || !strings.Contains(text, want) {
			t.Errorf("%s gives %v, want line 5 and %q", entry, err, want)
		}
	}
	if _, err := loadText(t, fileHead+"components: [{type: node, id: n}]\n"); !strings.Contains(fmt.Sprint(err), "needs a hub") {
		t.Errorf("a node without a hub gives %v", err)
	}
}
