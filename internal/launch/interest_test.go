package launch

import (
	"fmt"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

func agentOf(id string, external bool, calls ...string) (c meshfile.Component) {
	c.Type, c.ID, c.External, c.Calls = trustcard.Agent, id, external, calls
	return c
}

func TestExternalPeersAreCalleesAndThoseWhoCanReachIt(t *testing.T) {
	f := &meshfile.File{Components: []meshfile.Component{
		agentOf("self", false, "callee", "ours"),
		agentOf("callee", true, "beyond"),
		agentOf("beyond", true),
		agentOf("ours", false, "self"),
		agentOf("far", true, "ours", "far"),
		agentOf("router", true, "*"),
		agentOf("stranger", true, "beyond"),
	}}
	if got := strings.Join(externalPeers(f, f.Components[0]), " "); got != "callee router far" {
		t.Errorf("got %q", got)
	}
}

func TestTheNumberOfExternalPeers(t *testing.T) {
	limittest.Run(t, limittest.Allocated, limittest.Limit{What: "External peers that the mesh file gives an agent", Refusal: "only", Try: func(t *testing.T, n int) error {
		f := &meshfile.File{Components: []meshfile.Component{agentOf("self", false, "callee")}}
		for i := 1; i < n; i++ {
			f.Components = append(f.Components, agentOf(fmt.Sprint("router", i), true, "*"))
		}
		f.Components = append(f.Components, agentOf("callee", true))
		peers := externalPeers(f, f.Components[0])
		if len(peers) != min(n, 64) || peers[0] != "callee" {
			t.Errorf("got %v", peers)
		}
		if len(peers) < n {
			return fmt.Errorf("only %d are peers", len(peers))
		}
		return nil
	}})
}
