package policy

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"

	"github.com/trustmesh/trustmesh/bridge/policy/internal/logic"
)

// decide is the one place where a token is accepted.
func (v *view) decide(ctx context.Context, q question, t *token, now time.Time) (*Decision, *Refusal) {
	if t.peer != q.peer {
		return nil, refuse(ErrUnauthenticated, "the token is for the peer %.80q, and came from %.80q", t.peer, q.peer)
	}
	until, refusal := v.validUntil(t, now)
	if refusal != nil {
		return nil, refusal
	}
	targets, targetsUntil := v.targets(now)
	if targetsUntil.After(now) {
		until = earlier(until, targetsUntil)
	}
	rule := "the token is valid"
	switch q.purpose {
	case toCall:
		rule, refusal = t.grants(q.service, targets)
	case toProvide:
		rule, refusal = t.mayProvide(q.service, v.self != nil && v.self.providerRestricted)
	}
	if refusal != nil {
		return nil, refusal
	}

	world := logic.NewWorld()
	for _, f := range nodeFacts(q, t, targets, now) {
		world.Add(f)
	}
	if refusal := t.passesChecks(ctx, world, q.purpose); refusal != nil {
		return nil, refusal
	}
	// Local Datalog comes last, so nothing that it derives reaches the steps above.
	if q.purpose == toCall {
		if refusal := v.local.admits(ctx, world); refusal != nil {
			refusal.Local = true
			return nil, refusal
		}
	}
	until = nextChange(v.local.dates, now, nextChange(t.dates, now, until))
	return &Decision{question: q, token: t, view: v, rule: rule, from: now.Truncate(time.Second), until: until}, nil
}

// targets returns what the node is, while its own token is valid.
func (v *view) targets(now time.Time) ([]target, time.Time) {
	if v.self != nil && v.self.task == "" {
		if until, refusal := v.validUntil(v.self, now); refusal == nil {
			return v.self.is, until
		}
	}
	return nil, now
}

func nextChange(dates []int64, now, latest time.Time) time.Time {
	for _, date := range dates {
		if date >= now.Unix() {
			latest = earlier(latest, time.Unix(max(date, now.Unix()+1), 0))
		}
	}
	return latest
}

func nodeFacts(q question, t *token, targets []target, now time.Time) []biscuit.Predicate {
	facts := []biscuit.Predicate{termFact(factTime, biscuit.Date(now)), fact(factConnectionPeer, q.peer)}
	if q.purpose != toCall {
		return facts
	}
	facts = append(facts, fact(factService, q.service.Type, q.service.Name))
	for _, is := range targets {
		facts = append(facts, fact(factTarget, is.kind, is.value))
		if t.mayReach(is) {
			facts = append(facts, fact(factAllowedTarget, is.kind, is.value))
		}
	}
	return facts
}

func (t *token) mayReach(node target) bool { return slices.ContainsFunc(t.reaches, node.matches) }

func (t *token) grants(s Service, targets []target) (string, *Refusal) {
	if s == Catalog() {
		return "every verified peer may use the catalog", nil
	}
	if (t.restricted || !t.unrestricted) && !slices.ContainsFunc(targets, t.mayReach) {
		if targets == nil {
			return "", refuse(ErrDenied, "the token is restricted to targets, and this node has no target facts: they come from its own token, while that is valid")
		}
		return "", refuse(ErrDenied, "this node is none of the token's targets")
	}
	if rule, found := covering(t.services, grantedService, s); found {
		return rule, nil
	}
	return "", refuse(ErrDenied, "no grant covers %s", s)
}

// mayProvide takes the restriction from either side's token, since one of them
// may be older than the policy.
func (t *token) mayProvide(s Service, restricted bool) (string, *Refusal) {
	switch {
	case t.task != "":
		return "", refuse(ErrDenied, "a token made for a mesh task provides nothing")
	case s == Catalog() || !restricted && !t.providerRestricted:
		return "every enrolled node may provide this", nil
	}
	if rule, found := covering(t.provides, providedService, s); found {
		return rule, nil
	}
	return "", refuse(ErrDenied, "the provider's provided_services do not cover %s", s)
}

func covering(patterns []pattern, family string, s Service) (rule string, found bool) {
	for _, p := range patterns {
		if p.contains(pattern(s)) {
			return logic.Format(p.facts(family)[0]), true
		}
	}
	return "", false
}

// passesChecks applies every check to a call, and otherwise those on time alone.
func (t *token) passesChecks(ctx context.Context, world *logic.World, why purpose) *Refusal {
	if err := world.Run(ctx, t.blocks[0]); err != nil {
		return failed(err)
	}
	for i, block := range t.blocks {
		for _, s := range block {
			if s.Kind != logic.Check || why != toCall && !s.ReadsOnly(factTime, factExpiration) {
				continue
			}
			if holds, err := world.Matches(ctx, s); err != nil {
				return failed(err)
			} else if !holds {
				return refuse(ErrDenied, "block %d of the token: %.400s", i, s)
			}
		}
	}
	return nil
}

// admits needs every check to hold. Among the policies the first match decides,
// as in any Biscuit authoriser, and if there is an allow then one must match.
func (a Attenuation) admits(ctx context.Context, world *logic.World) *Refusal {
	if err := world.Run(ctx, a.statements); err != nil {
		return failed(err)
	}
	allowed, needsAllow := false, false
	for _, s := range a.statements {
		if s.Kind == logic.Fact || s.Kind == logic.Rule || allowed && s.Kind != logic.Check {
			continue
		}
		switch matched, err := world.Matches(ctx, s); {
		case err != nil:
			return failed(err)
		case s.Kind == logic.Allow:
			allowed, needsAllow = matched, true
		case matched == (s.Kind == logic.Deny):
			return refuse(ErrDenied, "%.400s", s)
		}
	}
	if needsAllow && !allowed {
		return refuse(ErrDenied, "none of the node's allow policies matches")
	}
	return nil
}

func failed(err error) *Refusal {
	if errors.Is(err, logic.ErrLimit) {
		return refuse(ErrBusy, "%.600s", err)
	}
	return refuse(ErrDenied, "an expression failed: %.600s", err)
}
