package launch

import (
	"fmt"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestExternalPeersAreCalleesAndThoseWhoCanReachIt(t *testing.T) {
	f := &meshfile.File{}
	add := func(id string, external bool, calls ...string) {
		var c meshfile.Component
		c.Type, c.ID, c.External, c.Calls = trustcard.Agent, id, external, calls
		f.Components = append(f.Components, c)
	}
	add("self", false, "callee", "ours")
	add("callee", true, "beyond")
	add("beyond", true)
	add("ours", false, "self")
	add("far", true, "ours", "far")
	add("router", true, "*")
	add("stranger", true, "beyond")
	if got := strings.Join(externalPeers(f, f.Components[0]), " "); got != "callee router far" {
		t.Errorf("got %q", got)
	}
	for n := range 100 {
		add(fmt.Sprint("router", n), true, "*")
	}
	if got := externalPeers(f, f.Components[0]); len(got) != 64 || got[0] != "callee" {
		t.Errorf("got %v", got)
	}
}
