package audit

import (
	"cmp"
	"slices"

	"github.com/trustmesh/trustmesh/acl"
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
