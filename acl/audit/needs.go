package audit

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/trustcard"
)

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
