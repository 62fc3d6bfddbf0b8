package policy

import (
	"fmt"
	"maps"
	"slices"

	"github.com/trustmesh/trustmesh/bridge/policy/internal/logic"
)

// Warnings returns the first hundred things that are valid but probably not
// meant, in the policy and in a node's attenuation, which may be zero.
func (p *Policy) Warnings(local Attenuation) []string {
	var warnings []string
	names := slices.Sorted(maps.Keys(p.roles))
	stated := map[string]bool{}
	for _, name := range names {
		r := p.roles[name]
		for _, s := range r.custom {
			stated[s.Head.Name] = true
		}
		for _, s := range slices.Concat(r.services, r.provides) {
			if !slices.Contains([]string{everything.Type, TypeMCP, TypeInference, typeSystem}, s.Type) {
				warnings = append(warnings, fmt.Sprintf("the role %q lists %s, and nodes offer only the types mcp and inference", name, s))
			}
		}
	}
	warnings = append(warnings, local.warnings(stated)...)
	for _, a := range names {
		for _, b := range names {
			if len(warnings) >= maxWarnings {
				return warnings[:maxWarnings]
			}
			if s, t, found := p.roles[a].widenedBy(p.roles[b]); found {
				warnings = append(warnings, fmt.Sprintf("the roles %q and %q together reach %s on %s, which neither does alone", a, b, s, t))
			}
		}
	}
	return warnings
}

// widenedBy finds a service of r that the other role's targets carry further.
// A role without targets reaches every node already.
func (r role) widenedBy(other role) (pattern, target, bool) {
	t := slices.IndexFunc(other.targets, func(t target) bool { return !slices.ContainsFunc(r.targets, t.matches) })
	if len(r.targets) == 0 || t < 0 {
		return pattern{}, target{}, false
	}
	for _, s := range r.services {
		if s != pattern(Catalog()) && !anyContains(other.services, s) {
			return s, other.targets[t], true
		}
	}
	return pattern{}, target{}, false
}

// warnings adds the node's own facts to stated.
func (a Attenuation) warnings(stated map[string]bool) (warnings []string) {
	for _, s := range a.statements {
		stated[s.Head.Name] = true
	}
	afterAllow := false
	for _, s := range a.statements {
		for _, q := range s.Queries() {
			for _, p := range q.Body {
				if _, known := vocabulary[p.Name]; !known && !stated[p.Name] {
					warnings = append(warnings, fmt.Sprintf("`%s` reads %s, a fact that neither file states", s, p.Name))
				}
			}
		}
		if s.Kind == logic.Deny && afterAllow && !s.ReadsOnly() {
			warnings = append(warnings, fmt.Sprintf("`%s` does not apply to callers that an earlier allow matches: put it first", s))
		}
		afterAllow = afterAllow || s.Kind == logic.Allow
	}
	return warnings
}
