// Package acl works out what each component's broker login may do, and writes
// that as broker configuration.
//
// The broker's ACL is the mesh's root of trust: whoever can publish on a
// gateway's card topic can be any user. Describe a [Mesh], take its
// [Mesh.Grants], and pass them to [CompileNATS].
package acl

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/meshsize"
	"github.com/trustmesh/trustmesh/trustcard"
)

// AllAgents in [Member.Calls] stands for every agent.
const AllAgents = "*"

// Mesh is who is in a mesh, and who may call whom.
type Mesh struct {
	Namespace trustcard.Namespace
	Members   []Member
}

// Member is one component.
type Member struct {
	Component trustcard.Component
	// Calls holds the ids of the agents and hubs that an agent may call, or of a
	// node's hub. A gateway may call every agent.
	Calls []string
}

// Grant is all that one login may do. Everything else is denied.
type Grant struct {
	Component trustcard.Component
	Publish   []broker.Filter
	Subscribe []broker.Filter
}

// Grants returns each member's grant, ordered by id. No agent's grant names a
// gateway, so adding one changes none of them.
func (m Mesh) Grants() ([]Grant, error) {
	index, err := m.index()
	if err != nil {
		return nil, err
	}
	grants := make([]Grant, 0, len(m.Members))
	for _, member := range m.Members {
		g, err := index.grant(member)
		if err != nil {
			return nil, err
		}
		g.Publish, g.Subscribe = sorted(g.Publish), sorted(g.Subscribe)
		grants = append(grants, g)
	}
	slices.SortFunc(grants, func(a, b Grant) int { return cmp.Compare(a.Component.ID(), b.Component.ID()) })
	return grants, nil
}

type index struct {
	ns       trustcard.Namespace
	byID     map[string]trustcard.Component
	callers  map[string][]trustcard.Component // by callee, or AllAgents
	services []trustcard.Component
}

func (m Mesh) index() (index, error) {
	x := index{ns: m.Namespace, byID: map[string]trustcard.Component{}, callers: map[string][]trustcard.Component{}}
	for _, member := range m.Members {
		c := member.Component
		if err := m.Namespace.Fits(c); err != nil {
			return x, err
		}
		if other, taken := x.byID[c.ID()]; taken {
			return x, fmt.Errorf("%s and %s would share a broker login: give each its own id", other, c)
		}
		x.byID[c.ID()] = c
		if c.Type() == trustcard.IAM {
			x.services = append(x.services, c)
		}
		if len(member.Calls) > 0 && c.Type() != trustcard.Agent && c.Type() != trustcard.Node {
			return x, fmt.Errorf("%s lists calls, which only an agent or a node may", c)
		}
		for _, callee := range member.Calls {
			x.callers[callee] = append(x.callers[callee], c)
		}
	}
	return x, nil
}

func (x index) grant(member Member) (Grant, error) {
	ns, self := x.ns, member.Component
	g := Grant{
		Component: self,
		Publish:   []broker.Filter{ns.Card(self).Filter(), ns.Syncs()},
		Subscribe: []broker.Filter{ns.Cards(), ns.AllRevocations(), ns.Sync(self).Filter(), ns.SyncAll(self.Type()).Filter()},
	}
	switch self.Type() {
	case trustcard.Gateway:
		g.Publish = append(g.Publish, ns.AllRequests()...)
		for _, service := range x.services {
			g.Publish = append(g.Publish, ns.ServiceRequest(service, self).Filter())
		}
		g.Subscribe = slices.Concat(g.Subscribe, ns.Replies(self), []broker.Filter{ns.ServiceResponsesTo(self), ns.Discovery().Filter(), ns.AllRefusals()})
	case trustcard.IAM:
		g.Publish = append(g.Publish, ns.ServiceResponsesFrom(self), ns.Revocations(self).Filter())
		if len(x.byID) > meshsize.Small {
			g.Publish = append(g.Publish, ns.RevocationsAside(self).Filter())
		}
		g.Subscribe = append(g.Subscribe, ns.ServiceRequests(self))
	case trustcard.Hub:
		g.Publish = append(g.Publish, ns.ServiceResponsesFrom(self), ns.Refusals(self).Filter())
		g.Subscribe = append(g.Subscribe, ns.ServiceRequests(self))
	case trustcard.Node:
		for _, id := range member.Calls {
			if x.byID[id].Type() != trustcard.Hub {
				return g, fmt.Errorf("%s calls %.70q, which is no hub of this mesh", self, id)
			}
			g = x.withHub(g, x.byID[id])
		}
	case trustcard.Agent:
		return x.agentGrant(member, g)
	default:
		return g, fmt.Errorf("%s: there are no grants for the type %s", self, self.Type())
	}
	return g, nil
}

func (x index) agentGrant(member Member, g Grant) (Grant, error) {
	ns, self := x.ns, member.Component
	discovery := []broker.Filter{ns.Discovery().Filter()}
	g.Subscribe = slices.Concat(g.Subscribe, discovery, ns.Requests(self), ns.Replies(self))
	g.Publish = slices.Concat(g.Publish, discovery, ns.AllReplies(trustcard.Gateway), []broker.Filter{ns.Refusals(self).Filter()})
	for _, caller := range slices.Concat(x.callers[self.ID()], x.callers[AllAgents]) {
		g.Publish = append(g.Publish, ns.Replies(caller)...)
	}
	for _, id := range member.Calls {
		switch callee := x.byID[id]; {
		case id == AllAgents:
			g.Publish = append(g.Publish, ns.AllRequests()...)
		case callee.Type() == trustcard.Agent:
			g.Publish = append(g.Publish, ns.Requests(callee)...)
		case callee.Type() == trustcard.Hub:
			g = x.withHub(g, callee)
		default:
			return g, fmt.Errorf("%s calls %.70q, which is no agent or hub of this mesh", self, id)
		}
	}
	return g, nil
}

func (x index) withHub(g Grant, hub trustcard.Component) Grant {
	g.Publish = append(g.Publish, x.ns.ServiceRequest(hub, g.Component).Filter())
	g.Subscribe = append(g.Subscribe, x.ns.ServiceResponsesTo(g.Component))
	return g
}

func sorted(filters []broker.Filter) []broker.Filter {
	slices.SortFunc(filters, func(a, b broker.Filter) int { return cmp.Compare(a.String(), b.String()) })
	return slices.Compact(filters)
}
