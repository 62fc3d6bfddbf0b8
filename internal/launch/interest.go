package launch

import (
	"slices"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/meshsize"
	"github.com/trustmesh/trustmesh/trustcard"
)

// externalPeers returns the external agents whose signatures an agent can meet:
// those that it calls by name, and those that can reach it. They may not answer a
// sync request, as all others do. Only the nearest count, so that calls to "*" do
// not have everyone follow everyone.
func externalPeers(f *meshfile.File, self meshfile.Component) (ids []string) {
	callers, external := map[string][]string{}, map[string]bool{}
	for _, c := range f.Components {
		if c.Type != trustcard.Agent || c.ID == self.ID {
			continue
		}
		if c.External {
			external[c.ID] = true
		}
		for _, callee := range c.Calls {
			callers[callee] = append(callers[callee], c.ID)
		}
	}
	reaching := []string{self.ID, acl.AllAgents}
	for i := 0; i < len(reaching); i++ {
		id := reaching[i]
		reaching = append(reaching, callers[id]...)
		delete(callers, id)
	}
	for _, id := range slices.Concat(self.Calls, reaching) {
		if external[id] && len(ids) < meshsize.Small {
			ids, external[id] = append(ids, id), false
		}
	}
	return ids
}
