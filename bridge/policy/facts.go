package policy

import (
	"strings"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"

	"github.com/trustmesh/trustmesh/bridge/policy/internal/logic"
)

// The facts that a hub mints. docs/policy.md says what each means.
const (
	factUser       = "user"
	factEmail      = "email"
	factGroup      = "group"
	factRole       = "role"
	factIssuer     = "idp"
	factAuthTime   = "auth_time_ms"
	factNode       = "node"
	factClientPeer = "client_peer_id"
	factExpiration = "expiration"
	factTask       = "task"
	factActor      = "actor"
	factDependsOn  = "depends_on"

	factTargetExact        = "granted_target_exact"
	factTargetRestricted   = "target_restricted"
	factTargetUnrestricted = "target_unrestricted"
	factProviderRestricted = "provider_restricted"

	// These begin the names of families of facts.
	grantedTarget   = "granted_target_"
	grantedService  = "granted_service_"
	providedService = "provided_service_"
)

// The facts that a node supplies.
const (
	factService        = "service"
	factConnectionPeer = "connection_peer_id"
	factTime           = "time"
	factTarget         = "target_fact"
	factAllowedTarget  = "allow_network_target"
)

var vocabulary = func() logic.Vocabulary {
	date := []biscuit.Term{biscuit.Date(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC))}
	v := logic.Vocabulary{factTime: date, factExpiration: date, factAuthTime: {biscuit.Integer(1893456000000)}}
	add := func(example []string, names ...string) {
		for _, name := range names {
			v[name] = fact(name, example...).IDs
		}
	}
	add(nil, factTargetRestricted, factTargetUnrestricted, factProviderRestricted)
	add([]string{"name"}, factIssuer, factClientPeer, factTask, factActor, factConnectionPeer)
	add([]string{"kind", "value"}, factDependsOn, factTargetExact, factTarget, factAllowedTarget)
	add([]string{"type", "name"}, factService)
	for _, kind := range targetKinds {
		add([]string{"name"}, kind, grantedTarget+kind)
	}
	for _, family := range []string{grantedService, providedService} {
		add(nil, family+"all_types")
		add([]string{"type"}, family+"all", family+"all_in_type")
		add([]string{"type", "name"}, family+"exact", family+"prefix", family+"suffix")
	}
	return v
}()

func fact(name string, values ...string) biscuit.Predicate {
	terms := make([]biscuit.Term, len(values))
	for i, value := range values {
		terms[i] = biscuit.String(value)
	}
	return biscuit.Predicate{Name: name, IDs: terms}
}

func termFact(name string, term biscuit.Term) biscuit.Predicate {
	return biscuit.Predicate{Name: name, IDs: []biscuit.Term{term}}
}

// facts spells the pattern in a family of facts.
func (p pattern) facts(family string) []biscuit.Predicate {
	switch {
	case p == everything:
		return []biscuit.Predicate{fact(family + "all_types")}
	case p.Name == "*":
		return []biscuit.Predicate{fact(family+"all_in_type", p.Type), fact(family+"all", p.Type)}
	case strings.HasPrefix(p.Name, "*"):
		return []biscuit.Predicate{fact(family+"suffix", p.Type, p.Name[1:])}
	case strings.HasSuffix(p.Name, "*"):
		return []biscuit.Predicate{fact(family+"prefix", p.Type, p.Name[:len(p.Name)-1])}
	}
	return []biscuit.Predicate{fact(family+"exact", p.Type, p.Name)}
}

// patternOf is the inverse of [pattern.facts]; form is what follows the family.
func patternOf(form, kind, name string) pattern {
	switch form {
	case "all_types":
		return everything
	case "all", "all_in_type":
		return pattern{kind, "*"}
	case "suffix":
		return pattern{kind, "*" + name}
	case "prefix":
		return pattern{kind, name + "*"}
	}
	return pattern{kind, name}
}
