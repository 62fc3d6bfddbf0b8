package audit

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Kind says what a finding puts at risk.
type Kind string

// The kinds of finding.
const (
	// ForgeCard is a way to publish a Trust Card that is not the login's own.
	ForgeCard Kind = "forge_card"
	// ForgeRevocation is a way to publish another's revocation list.
	ForgeRevocation Kind = "forge_revocation"
	// Eavesdrop is a way to read another's requests or replies.
	Eavesdrop Kind = "eavesdrop"
	// MissingRight is something that a component needs and may not do.
	MissingRight Kind = "missing_right"
	// ExcessRight is any other right beyond the grant.
	ExcessRight Kind = "excess_right"
	// CannotProve is configuration whose effect the files do not settle.
	CannotProve Kind = "cannot_prove"
)

var worstFirst = []Kind{ForgeCard, ForgeRevocation, Eavesdrop, CannotProve, MissingRight, ExcessRight}

// Finding is one fault. Login and Topic are empty if it concerns them all.
type Finding struct {
	Kind  Kind   `json:"kind"`
	Login string `json:"login"`
	// Topic is an example, in slash form.
	Topic string `json:"topic"`
	Rule  string `json:"rule"`
	Fix   string `json:"fix"`
}

// Options say what an audit cannot learn from the mesh.
type Options struct {
	// NKeys holds, by id, the public key of each component that logs in with one.
	// Any other component's login is its id.
	NKeys map[string]string
}

// Audit lists, worst first, each way in which the configuration differs from
// the mesh's grants.
func (c *Config) Audit(mesh acl.Mesh, options Options) ([]Finding, error) {
	grants, err := mesh.Grants()
	if err != nil {
		return nil, err
	}
	a := newAuditor(c, mesh.Namespace, grants, options.NKeys)
	for _, g := range grants {
		a.checkNeeds(g)
	}
	for _, l := range a.logins {
		if a.inMesh(l.account) {
			a.checkReach(l)
		}
	}
	a.checkSharing(grants)
	for _, d := range c.doubts {
		if f, ok := d.finding(a.namespace); ok && (d.account == "" || a.inMesh(d.account)) {
			a.findings = append(a.findings, f)
		}
	}
	return ordered(a.findings), nil
}

func ordered(findings []Finding) []Finding {
	slices.SortFunc(findings, func(a, b Finding) int {
		return cmp.Or(cmp.Compare(slices.Index(worstFirst, a.Kind), slices.Index(worstFirst, b.Kind)),
			cmp.Compare(a.Login, b.Login), cmp.Compare(a.Rule, b.Rule), cmp.Compare(a.Topic, b.Topic))
	})
	return slices.Compact(findings)
}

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

// checkNeeds finds what a component lacks on the listener that suits it best.
func (a *auditor) checkNeeds(g acl.Grant) {
	name := a.loginOf(g)
	best := []Finding{{
		MissingRight, name, a.ns.Card(g.Component).String(), fmt.Sprintf("%s has no login of its own that can connect", g.Component),
		"add the login that `trustmesh acl compile` writes for it",
	}}
	for i, l := range a.byName[name] {
		if lacks := a.lacks(g, l); i == 0 || len(lacks) < len(best) {
			best = lacks
		}
	}
	a.findings = append(a.findings, best...)
}

func (a *auditor) lacks(g acl.Grant, l login) []Finding {
	var found []Finding
	card := a.ns.Card(g.Component).String()
	if l.account != a.home {
		found = append(found, Finding{
			MissingRight, l.name, card, fmt.Sprintf("its login is in %q, and other components' are in %q", l.account, a.home),
			"put every component in one account or message VPN",
		})
	}
	for _, c := range l.lacks {
		found = append(found, Finding{MissingRight, l.name, card, c.String(), c.fix})
	}
	check := func(action string, rules []rule, filters []broker.Filter) {
		var outright set // Allowed before any rule denies.
		for _, r := range rules {
			if r.deny {
				break
			}
			if !r.devious && r.group == "" {
				outright.add(r.pattern)
			}
		}
		for _, f := range filters {
			need, group := patternOf(f), ""
			if action == "subscribe" && (f == a.ns.Request(g.Component, trustcard.Instance{}).Filter() || f == a.ns.ServiceRequests(g.Component)) {
				group = g.Component.ID()
			}
			if c := l.cannotShare; group != "" && c.text != "" {
				topic, _ := need.witness()
				found = append(found, Finding{MissingRight, l.name, topic, c.String(), c.fix})
			}
			if outright.has(need) {
				continue
			}
			if topic, why, refused := refuses(rules, need, group); refused {
				found = append(found, Finding{
					MissingRight, l.name, topic, cmp.Or(why, "no rule lets it "+action+" to "+f.String()),
					fmt.Sprintf("let it %s to all of %s", action, f),
				})
			}
		}
	}
	check("publish", l.publish, g.Publish)
	check("subscribe", l.subscribe, g.Subscribe)
	return found
}

// refuses returns a topic of need that an ordinary client is refused, and the
// rule that denies it if there is one.
func refuses(rules []rule, need pattern, group string) (topic, why string, refused bool) {
	var allowed []pattern
	for _, r := range rules {
		inGroup := r.group == "" || group != "" && parsePattern(r.group).overlaps(parsePattern(strings.ReplaceAll(group, ".", "/")))
		switch {
		case r.devious || !inGroup || !r.overlaps(need):
		case !r.deny:
			allowed = append(allowed, r.pattern)
		default:
			if topic, refused = r.intersect(need).witness(allowed); refused {
				return topic, r.String(), true
			}
		}
	}
	topic, refused = need.witness(allowed)
	return topic, "", refused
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
