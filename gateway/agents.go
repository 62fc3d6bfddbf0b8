package gateway

import (
	"cmp"
	"maps"
	"slices"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Agent is an agent that the gateway offers.
type Agent struct {
	ID string
	// Workspace defaults to "default".
	Workspace string
	// Calls are the agents that this one may call, or "*". The user's token
	// carries scopes for all that a task can reach that way.
	Calls []string
	// UnsignedReplies accepts the agent's replies and card without a signature.
	// Any other agent can then answer for it.
	UnsignedReplies bool
}

type offered struct {
	Agent
	component trustcard.Component
}

func (a offered) resource() iam.Resource { return iam.Resource{Workspace: a.Workspace, Flow: a.ID} }

// catalogue holds the agents by id. It is replaced, never changed.
type catalogue map[string]offered

// SetAgents replaces the agents on offer, while the gateway serves.
func (g *Gateway) SetAgents(agents []Agent) error {
	all := catalogue{}
	for _, a := range agents {
		component, err := trustcard.NewComponent(trustcard.Agent, a.ID)
		if err != nil {
			return err
		}
		a.Workspace, a.Calls = cmp.Or(a.Workspace, iam.DefaultWorkspace), slices.Clone(a.Calls)
		all[a.ID] = offered{a, component}
	}
	g.agents.Store(&all)
	return nil
}

func (g *Gateway) agent(id string) (offered, bool) {
	a, ok := (*g.agents.Load())[id]
	return a, ok
}

func (g *Gateway) unsigned(id string) bool {
	a, _ := g.agent(id)
	return a.UnsignedReplies
}

// reach returns an agent, and then every agent that its tasks can reach.
func (c catalogue) reach(first offered) []iam.Resource {
	reached, seen := []offered{first}, map[string]bool{first.ID: true}
	var flows []iam.Resource
	for i := 0; i < len(reached); i++ {
		flows = append(flows, reached[i].resource())
		calls := reached[i].Calls
		if slices.Contains(calls, acl.AllAgents) && len(reached) < len(c) {
			calls = slices.Sorted(maps.Keys(c))
		}
		for _, id := range calls {
			if next, ok := c[id]; ok && !seen[id] {
				reached, seen[id] = append(reached, next), true
			}
		}
	}
	return flows
}
