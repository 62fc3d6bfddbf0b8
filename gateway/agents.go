package gateway

import (
	"cmp"
	"maps"
	"slices"
	"time"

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
	// RequireScopes is what the agent demands, if that is not agent:<id>:delegate.
	// It is all that a control token keeps for an agent that knows no such tokens.
	RequireScopes []string
	// MaxTurn is how long a turn at the agent may run. The default is the member's
	// [identity.Settings.MaxTurn].
	MaxTurn time.Duration
	// AtMostOnce has a request reach only one replica. A task whose fate is then
	// unknown fails with delivery_unknown.
	AtMostOnce bool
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
		a.RequireScopes = slices.Clone(a.RequireScopes)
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

func (g *Gateway) atMostOnce(id string) bool {
	a, _ := g.agent(id)
	return a.AtMostOnce
}

// reach is reachable as IAM is asked about it.
func (c catalogue) reach(first offered) (flows []iam.Resource) {
	for _, a := range c.reachable(first) {
		flows = append(flows, a.resource())
	}
	return flows
}

// reachable returns an agent, and then every agent that its tasks can reach.
func (c catalogue) reachable(first offered) []offered {
	reached, seen := []offered{first}, map[string]bool{first.ID: true}
	for i := 0; i < len(reached); i++ {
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
	return reached
}
