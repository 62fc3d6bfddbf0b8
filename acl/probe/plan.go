package probe

import (
	"crypto/rand"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/trustcard"
)

// check is one right that a component must have, or must lack.
type check struct {
	topic            broker.Topic
	publish, granted bool
}

// meeting is all the checks of one component that need the same peer at the other end.
type meeting struct {
	self, peer trustcard.Component
	checks     []check
	// traps is set on one meeting of each component, whose peer reads cards.
	traps bool
}

type planner struct {
	ns               trustcard.Namespace
	filler           string
	readers, writers index
	// guarded are topics that every component is tried on.
	guarded []broker.Topic
}

// plan keeps the work in proportion to the grants. Beside its own rights, a
// component is tried on the topics that confer trust, and on those of the first
// component of each type and of its own neighbour.
func plan(ns trustcard.Namespace, grants []acl.Grant) (meetings []meeting) {
	p := &planner{ns: ns, filler: strangerID()}
	// A gateway is at the other end of most rights, so preferring it saves logins.
	grants = slices.Clone(grants)
	slices.SortStableFunc(grants, func(a, b acl.Grant) int { return strings.Compare(rank(a), rank(b)) })
	for _, g := range grants {
		for _, f := range g.Subscribe {
			p.readers.add(f, g.Component)
		}
		for _, f := range g.Publish {
			p.writers.add(f, g.Component)
		}
	}
	isFirst := func(i int) bool { return i == 0 || grants[i-1].Component.Type() != grants[i].Component.Type() }
	iam := stranger(trustcard.IAM, p.filler)
	p.guarded = []broker.Topic{ns.Card(stranger(trustcard.Gateway, p.filler)), ns.Card(iam), ns.Revocations(iam)}
	for i, g := range grants {
		if isFirst(i) {
			p.guarded = slices.Concat(p.guarded, p.topicsOf(g), []broker.Topic{ns.Card(stranger(g.Component.Type(), p.filler))})
		}
		switch g.Component.Type() {
		case trustcard.Gateway:
			p.guarded = append(p.guarded, ns.Card(g.Component))
		case trustcard.IAM:
			p.guarded = append(p.guarded, ns.Card(g.Component), ns.Revocations(g.Component))
		}
	}
	for i, g := range grants {
		meetings = append(meetings, p.meetings(g, grants[(i+1)%len(grants)], isFirst(i))...)
	}
	return meetings
}

func rank(g acl.Grant) string {
	if g.Component.Type() == trustcard.Gateway {
		return ""
	}
	return string(g.Component.Type())
}

// strangerID is a name that no component has.
func strangerID() string { return "probe-" + strings.ToLower(rand.Text()[:10]) }

func stranger(typ trustcard.Type, id string) trustcard.Component {
	c, _ := trustcard.NewComponent(typ, id) // Both are valid by construction.
	return c
}

// topicsOf returns g's card and a topic for each thing that it reads.
func (p *planner) topicsOf(g acl.Grant) []broker.Topic {
	topics := []broker.Topic{p.ns.Card(g.Component)}
	for _, f := range g.Subscribe {
		if _, topic, found := p.writers.meet(f, p.filler); found && !p.ns.Syncs().Matches(topic) {
			topics = append(topics, topic)
		}
	}
	return topics
}

func (p *planner) meetings(g, neighbour acl.Grant, firstOfType bool) (all []meeting) {
	at := map[trustcard.Component]int{}
	add := func(f broker.Filter, c check) {
		others := &p.writers
		if c.publish {
			others = &p.readers
		}
		peer, topic, found := others.meet(f, p.filler)
		if !found { // Nobody could send there, or nobody would hear it.
			return
		}
		if _, met := at[peer]; !met {
			at[peer], all = len(all), append(all, meeting{self: g.Component, peer: peer})
		}
		m := &all[at[peer]]
		if c.topic = topic; !slices.Contains(m.checks, c) {
			m.checks = append(m.checks, c)
		}
		m.traps = m.traps || c.publish && topic == p.ns.Card(g.Component)
	}
	for _, f := range g.Publish {
		add(f, check{publish: true, granted: true})
	}
	for _, f := range g.Subscribe {
		// A marker there has every running component of the type publish its card.
		if firstOfType || f != p.ns.SyncAll(g.Component.Type()).Filter() {
			add(f, check{granted: true})
		}
	}
	for _, topic := range slices.Concat(p.guarded, p.topicsOf(neighbour)) {
		matches := func(f broker.Filter) bool { return f.Matches(topic) }
		if !slices.ContainsFunc(g.Publish, matches) {
			add(topic.Filter(), check{publish: true})
		}
		if !slices.ContainsFunc(g.Subscribe, matches) {
			add(topic.Filter(), check{})
		}
	}
	return all
}
