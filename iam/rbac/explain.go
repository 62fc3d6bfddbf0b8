package rbac

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authoriser"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

// maxListed keeps an explanation readable however large the files are.
const maxListed = 10

type reasons []string

func (r *reasons) add(format string, args ...any) { *r = append(*r, fmt.Sprintf(format, args...)) }

func (p *policy) explain(q iam.Question) iam.Explanation {
	var why reasons
	q.User.IdP = cmp.Or(q.User.IdP, p.HomeIdP)
	grants := p.grantsWith(iam.User{Claims: q.User}, q.User.Groups)
	given := roleNames(grants)
	why.add("This needs the scope %q.", scopeFor(q.Check))
	for _, g := range grants[:min(len(grants), maxListed)] {
		why.add("%s gives the roles %s.", p.source(g), list(g.roles))
	}
	if len(grants) == 0 {
		why.add("No entry, claim mapping or default gives this user of %q a role.", q.User.IdP)
	}
	if own := slices.DeleteFunc(q.User.Roles, func(name string) bool { return slices.Contains(given, name) }); len(own) > 0 {
		why.add("The roles %s in the question do not count: an authenticator's own roles are not those of %s.", list(own), p.RolesFile)
	}
	held := p.roles.scopes(given)
	scope, allow := opening(held, q.Check)
	switch {
	case allow && identity.Covers([]string{scope}, scopeFor(q.Check)):
		why.add("%s, which covers it.", p.trace(given, scope))
	case allow:
		why.add("%s, and whoever may use an agent may read their own tasks.", p.trace(given, scope))
	default:
		if len(held) > 0 {
			why.add("No scope of those roles covers it. %s, which is the nearest.", p.trace(given, yamlconf.Nearest(scopeFor(q.Check), held)))
		}
		p.nearMisses(&why, q.User)
		p.remedy(&why, q.Check)
	}
	return iam.Explanation{Allow: allow, Reasons: why}
}

func (p *policy) source(g grant) string {
	switch g.origin {
	case fromEntry:
		return p.describe(g.entry)
	case fromClaim:
		return fmt.Sprintf("The value %q of the claim %q", g.value, p.ClaimKey)
	case fromToken:
		return "The access token"
	default:
		return "The user has no entry and no mapped claim, so default_roles"
	}
}

func (p *policy) describe(a assignment) string {
	return fmt.Sprintf("The entry %q (%s:%d)", a.key, p.UsersFile, p.users.line(a))
}

// trace says by which line of inheritance a held scope comes.
func (p *policy) trace(given []string, scope string) string {
	reached, heir := p.roles.reach(given)
	name := reached[slices.IndexFunc(reached, func(name string) bool { return slices.Contains(p.roles[name].Scopes, scope) })]
	sentence := fmt.Sprintf("has the scope %q", scope)
	for depth := 0; heir[name] != ""; name, depth = heir[name], depth+1 {
		if depth < maxListed {
			sentence = fmt.Sprintf("inherits %q, which %s", name, sentence)
		} else if depth == maxListed {
			sentence = "inherits a role that in the end " + sentence
		}
	}
	return fmt.Sprintf("The role %q %s", name, sentence)
}

// nearMisses names the entries that look like the user's and are not.
func (p *policy) nearMisses(why *reasons, user identity.Claims) {
	var misses reasons
	email := authoriser.LowerEmail(user.Email)
	for h, a := range p.users.assignments {
		alike := h.email != "" && h.email == email || strings.EqualFold(cmp.Or(h.email, h.sub), user.Subject)
		switch {
		case len(misses) == maxListed, !alike:
		case h.email != "" && h.email != email:
			misses.add("%s is an email, so it matches only a verified email and never a user id.", p.describe(a))
		case h.sub != "" && h.sub != user.Subject:
			misses.add("%s differs in case, and user ids compare exactly.", p.describe(a))
		case h.idp != "" && h.idp != user.IdP:
			misses.add("%s is for a user of %q, and this one is of %q.", p.describe(a), h.idp, user.IdP)
		case h.gateway != "" && h.gateway != p.Gateway:
			misses.add("%s is for the gateway %q, and this is %q.", p.describe(a), h.gateway, p.Gateway)
		}
	}
	slices.Sort(misses)
	*why = append(*why, misses...)
}

func (p *policy) remedy(why *reasons, check iam.Check) {
	enough := slices.DeleteFunc(slices.Sorted(maps.Keys(p.roles)), func(name string) bool {
		_, ok := opening(p.roles[name].Scopes, check)
		return !ok
	})
	if len(enough) == 0 {
		why.add("No role in %s would allow it.", p.RolesFile)
		return
	}
	why.add("Any of the roles %s would allow it.", list(enough))
}

func list(names []string) string {
	if len(names) > maxListed {
		return fmt.Sprintf("%q and %d more", names[:maxListed], len(names)-maxListed)
	}
	return fmt.Sprintf("%q", names)
}
