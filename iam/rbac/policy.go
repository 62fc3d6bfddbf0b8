package rbac

import (
	"cmp"
	"maps"
	"slices"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/authoriser"
)

// policy is one version of the files. It never changes.
type policy struct {
	Config
	roles roles
	users users
}

func readPolicy(cfg Config, texts []string) (p *policy, err error) {
	cfg.ClaimKey = cmp.Or(cfg.ClaimKey, groupsClaim)
	p = &policy{Config: cfg}
	if p.roles, err = readRoles(cfg.RolesFile, texts[0]); err != nil {
		return nil, err
	}
	if _, err := p.roles.check(cfg.DefaultRoles); err != nil {
		return nil, &authoriser.SettingError{Keys: []string{"default_roles"}, Err: err}
	}
	for _, value := range slices.Sorted(maps.Keys(cfg.ClaimRoles)) {
		if _, err := p.roles.check(cfg.ClaimRoles[value]); err != nil {
			return nil, &authoriser.SettingError{Keys: []string{"idp_claims_config", "mappings", value}, Err: err}
		}
	}
	if cfg.UsersFile != "" {
		p.users, err = readUsers(cfg.UsersFile, texts[1], cfg.HomeIdP, p.roles)
	}
	return p, err
}

type origin int

const (
	fromEntry origin = iota
	fromClaim
	fromToken
	fromDefault
)

// grant is some roles, and how a user came by them.
type grant struct {
	roles  []string
	origin origin
	entry  assignment // for fromEntry
	value  string     // for fromClaim
}

func (p *policy) grants(user iam.User) []grant {
	var values []string
	if len(p.ClaimRoles) > 0 {
		values = claimValues(user, p.ClaimKey)
	}
	return p.grantsWith(user, values)
}

func (p *policy) grantsWith(user iam.User, claimValues []string) (grants []grant) {
	for _, gateway := range slices.Compact([]string{"", p.Gateway}) {
		for _, a := range p.users.at(gateway, user.Claims) {
			grants = append(grants, grant{roles: a.roles, origin: fromEntry, entry: a})
		}
	}
	for _, value := range claimValues {
		if roles := p.ClaimRoles[value]; len(roles) > 0 {
			grants = append(grants, grant{roles: roles, origin: fromClaim, value: value})
		}
	}
	if roles := p.tokenRoles(user); len(roles) > 0 {
		grants = append(grants, grant{roles: roles, origin: fromToken})
	}
	if len(grants) == 0 && len(p.DefaultRoles) > 0 {
		return []grant{{roles: p.DefaultRoles, origin: fromDefault}}
	}
	return grants
}

// tokenRoles leaves out what the user was given for the other gateway at which
// they signed in. If such a role is theirs here too, its own grant says so.
func (p *policy) tokenRoles(user iam.User) []string {
	if user.SignedInAt == "" {
		return nil
	}
	var elsewhere []string
	if user.SignedInAt != p.Gateway {
		for _, a := range p.users.at(user.SignedInAt, user.Claims) {
			elsewhere = append(elsewhere, a.roles...)
		}
	}
	return slices.DeleteFunc(slices.Clone(user.Claims.Roles), func(name string) bool {
		_, defined := p.roles[name]
		return !defined || slices.Contains(elsewhere, name)
	})
}

func roleNames(grants []grant) (names []string) {
	for _, g := range grants {
		names = append(names, g.roles...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}
