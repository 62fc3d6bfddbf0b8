package audit

import (
	"cmp"
	"slices"

	"github.com/trustmesh/trustmesh/broker"
)

// Answer is who can reach one topic.
type Answer struct {
	Publish   []Access `json:"publish"`
	Subscribe []Access `json:"subscribe"`
	// Findings are the reasons, all [CannotProve], why there may be others.
	Findings []Finding `json:"findings"`
}

// Access is a login and the rule that lets it through.
type Access struct {
	Login string `json:"login"`
	// Account is the NATS account or the message VPN. Each has its own topics.
	Account string `json:"account,omitempty"`
	Rule    string `json:"rule"`
}

// WhoCan lists the logins that can make a message appear on a topic, and those
// that can receive it, by any way that the audit knows.
func (c *Config) WhoCan(topic broker.Topic) Answer {
	p := parsePattern(topic.String())
	answer := Answer{Findings: []Finding{}}
	logins := slices.Clip(c.logins)
	for _, unnamed := range c.unnamed {
		logins = append(logins, unnamed(otherUser))
	}
	list := func(rulesOf func(login) []rule) []Access {
		found := []Access{}
		for _, l := range logins {
			live := slices.DeleteFunc(slices.Clone(rulesOf(l)), func(r rule) bool { return r.dormant })
			if r, ok := reaches(live, p); ok {
				found = append(found, Access{l.name, l.account, l.explain(r).String()})
			} else if r, ok := reaches(rulesOf(l), p); ok {
				answer.Findings = append(answer.Findings, Finding{CannotProve, l.name, topic.String(), r.String(), r.fix})
			}
		}
		slices.SortStableFunc(found, func(a, b Access) int { return cmp.Compare(a.Login, b.Login) })
		return slices.CompactFunc(found, func(a, b Access) bool { return a.Login == b.Login && a.Account == b.Account })
	}
	answer.Publish = list(func(l login) []rule { return l.publish })
	answer.Subscribe = list(func(l login) []rule { return l.subscribe })
	for _, d := range c.doubts {
		if f, ok := d.finding(p); ok {
			answer.Findings = append(answer.Findings, f)
		}
	}
	answer.Findings = ordered(answer.Findings)
	return answer
}

// explain adds to a rule why anyone can use it, if that is so.
func (l login) explain(r rule) cause {
	if l.unguarded.text == "" {
		return r.cause
	}
	return cause{l.unguarded.at, l.unguarded.text + "; " + r.String(), l.unguarded.fix}
}
