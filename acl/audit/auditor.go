package audit

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/trustcard"
)

// zone is topics on which a right beyond the grant has one meaning. Topics in
// use come first, as they make the clearest examples.
type zone struct {
	kind   Kind
	topics []pattern
}

type auditor struct {
	config    *Config
	ns        trustcard.Namespace
	namespace pattern
	nkeys     map[string]string
	logins    []login
	byName    map[string][]login
	owners    map[string]acl.Grant // by login
	accounts  map[string]int       // how many components are in each
	home      string               // the account with the most

	publishZones, subscribeZones []zone
	findings                     []Finding
}

func newAuditor(c *Config, ns trustcard.Namespace, grants []acl.Grant, nkeys map[string]string) *auditor {
	a := &auditor{
		config: c, ns: ns, nkeys: nkeys, logins: slices.Clip(c.logins), findings: []Finding{},
		byName: map[string][]login{}, owners: map[string]acl.Grant{}, accounts: map[string]int{},
	}
	cards := patternOf(ns.Cards())
	a.namespace = pattern{cards.levels[:len(cards.levels)-3], true} // Without trust/*/*.
	for _, l := range c.logins {
		a.byName[l.name] = append(a.byName[l.name], l)
	}
	for _, g := range grants {
		name := a.loginOf(g)
		a.owners[name] = g
		if a.byName[name] == nil {
			for _, unnamed := range c.unnamed {
				l := unnamed(name)
				a.logins, a.byName[name] = append(a.logins, l), append(a.byName[name], l)
			}
		}
		for _, l := range a.byName[name] {
			if a.accounts[l.account]++; a.accounts[l.account] > a.accounts[a.home] {
				a.home = l.account
			}
		}
	}
	a.findZones(grants)
	return a
}

func patternOf(f broker.Filter) pattern { return parsePattern(f.String()) }

func (a *auditor) loginOf(g acl.Grant) string {
	return cmp.Or(a.nkeys[g.Component.ID()], g.Component.ID())
}

func (a *auditor) inMesh(account string) bool { return len(a.accounts) == 0 || a.accounts[account] > 0 }

// findZones takes as private each kind of topic that a grant subscribes to
// under the component's own id, but for sync, which carries nothing.
func (a *auditor) findZones(grants []acl.Grant) {
	const examples = 2 // One of two is someone else's.
	var gateways, lists, private, shapes []pattern
	seen, syncs := map[string]int{}, patternOf(a.ns.Syncs())
	for _, g := range grants {
		if g.Component.Type() == trustcard.Gateway && len(gateways) < examples {
			gateways = append(gateways, patternOf(a.ns.Card(g.Component).Filter()))
		}
		if own := a.ns.Revocations(g.Component).Filter(); len(lists) < examples && slices.Contains(g.Publish, own) {
			lists = append(lists, patternOf(own))
		}
		for _, f := range g.Subscribe {
			shape := patternOf(f)
			names := shape.levels[min(len(a.namespace.levels)+2, len(shape.levels)):] // Two levels name the kind.
			i := slices.Index(names, level{text: g.Component.ID()})
			if i < 0 || shape.overlaps(syncs) {
				continue
			}
			names[i] = anyLevel
			key := shape.key()
			if seen[key]++; seen[key] == 1 {
				shapes = append(shapes, shape)
			}
			if seen[key] <= examples {
				private = append(private, patternOf(f))
			}
		}
	}
	// Requests say the most, so they make the example where there is a choice.
	slices.SortStableFunc(private, func(p, q pattern) int { return cmp.Compare(p.key(), q.key()) })
	anyGateway := patternOf(a.ns.Cards())
	anyGateway.levels[len(anyGateway.levels)-2] = level{text: string(trustcard.Gateway)}
	a.publishZones = []zone{
		{ForgeCard, append(gateways, anyGateway, patternOf(a.ns.Cards()))},
		{ForgeRevocation, append(lists, patternOf(a.ns.AllRevocations()))},
	}
	a.subscribeZones = []zone{{Eavesdrop, append(private, shapes...)}}
}

func (a *auditor) report(kind Kind, login, topic string, c cause) {
	a.findings = append(a.findings, Finding{kind, login, topic, c.String(), c.fix})
}

// checkReach finds what a login can do beyond its grant. A login that is no
// component's may do as it likes outside the namespace.
func (a *auditor) checkReach(l login) {
	var publish, subscribe set
	scope := []pattern{a.namespace}
	if g, listed := a.owners[l.name]; listed && l.unguarded.text == "" {
		scope = append(scope, everything)
		for _, f := range g.Publish {
			publish.add(patternOf(f))
		}
		for _, f := range g.Subscribe {
			p := patternOf(f)
			subscribe.add(p)
			// No NATS configuration can grant less, and the mesh sends nothing down there.
			if deeper, ok := belowStar(p); ok && a.config.starOpens {
				subscribe.add(deeper)
			}
		}
		for _, c := range l.extras {
			a.report(ExcessRight, l.name, "", c)
		}
	}
	a.checkRules(l, l.publish, publish, a.publishZones, scope)
	a.checkRules(l, l.subscribe, subscribe, a.subscribeZones, scope)
}

func (a *auditor) checkRules(l login, rules []rule, granted set, zones []zone, scope []pattern) {
	var denied []pattern
	var reported []Kind // For the last cause: one line may have become several rules.
	var last cause
	for _, r := range rules {
		if r.stops() {
			denied = append(denied, r.pattern)
		}
		if r.deny || granted.has(r.pattern) {
			continue
		}
		if r.cause != last {
			reported = nil
		}
		last = r.cause
		try := func(z zone) {
			for _, p := range z.topics {
				if !p.overlaps(r.pattern) || slices.Contains(reported, z.kind) {
					continue
				}
				if topic, found := p.intersect(r.pattern).witness(denied, granted.list); found {
					reported = append(reported, z.kind)
					why := l.explain(r)
					why.fix = cmp.Or(why.fix, "remove this rule, or narrow it to what `trustmesh acl compile` grants this login")
					a.report(z.kind, l.name, topic, why)
				}
			}
		}
		for _, z := range zones {
			try(z)
		}
		if len(reported) == 0 {
			try(zone{ExcessRight, scope})
		}
	}
}

// checkSharing finds logins whose holder can also log in as another component.
func (a *auditor) checkSharing(grants []acl.Grant) {
	const fix = "give each component a login and a secret of its own"
	holders := map[string][]acl.Grant{} // by password
	for _, g := range grants {
		name := a.loginOf(g)
		if other := a.owners[name]; other.Component != g.Component {
			a.findings = append(a.findings, Finding{
				ForgeCard, name, a.ns.Card(g.Component).String(), fmt.Sprintf("%s and %s share this login", g.Component, other.Component), fix,
			})
		}
		for _, l := range a.byName[name] {
			if l.password != "" {
				holders[l.password] = append(holders[l.password], g)
			}
		}
	}
	for _, l := range a.logins {
		sharers := holders[l.password]
		if i := slices.IndexFunc(sharers, func(g acl.Grant) bool { return a.loginOf(g) != l.name }); i >= 0 {
			victim := sharers[i].Component
			a.findings = append(a.findings, Finding{ForgeCard, l.name, a.ns.Card(victim).String(), "it has the same password as " + victim.ID(), fix})
		}
	}
}
