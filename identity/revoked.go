package identity

import (
	"cmp"

	"github.com/trustmesh/trustmesh/registry"
)

// CheckRevoked returns a [*Refusal] if, since it was verified, anything in a
// request's chain has been revoked, or this component or its key has.
func (v *Verifier) CheckRevoked(r *Request) error {
	if refusal := v.revoked(r.links); refusal != nil {
		return refusal
	}
	return nil
}

// SignHop is [Signer.SignHop], except that it signs nothing but a control hop
// for a request that is revoked, has ended or has a control token itself.
func (m *Member) SignHop(from *Request, scopes []string, out Outgoing) (Signed, error) {
	if !out.Terms.Control {
		if from.control {
			return Signed{}, refuse(ControlOnly, "the request has a control token, under which no work starts")
		}
		if err := cmp.Or(m.CheckRevoked(from), m.CheckEnded(from)); err != nil {
			return Signed{}, err
		}
	}
	return m.Signer.SignHop(from, scopes, out)
}

func (v *Verifier) revoked(links []*link) (refusal *Refusal) {
	if len(links) == 0 {
		return nil
	}
	token := &links[0].Claims
	issued := token.IssuedAt
	if token.AuthTime != nil {
		issued = token.AuthTime
	}
	if v.keys.UserRevoked(token.Subject, token.IdP, issued.time()) {
		return refuse(Revoked, "the user %.80q is revoked", token.Subject)
	}
	try := func(kind registry.RevocationKind, name string) {
		if refusal == nil && v.keys.Revoked(kind, name) {
			refusal = refuse(Revoked, "the %s %.130q is revoked", kind, name)
		}
	}
	for i := range links {
		claims := &links[i].Claims
		try(registry.RevokedTask, *claims.TaskID)
		try(registry.RevokedToken, claims.ID)
		try(registry.RevokedComponent, claims.Issuer)
	}
	for _, l := range links {
		try(registry.RevokedKey, l.key.Thumbprint())
	}
	try(registry.RevokedComponent, v.cfg.Component.ID())
	if v.cfg.Keys != nil {
		try(registry.RevokedKey, v.cfg.Keys.Current().Public().Thumbprint())
	}
	return refusal
}

func (c *check) notRevoked() *Refusal {
	stale := c.keys.RevocationsCurrentNow() // First, so that it is never true of a later list.
	refusal := c.revoked(c.links)
	if refusal == nil && stale != nil {
		refusal = &Refusal{Reason: RevocationsStale, cause: stale}
	}
	return c.unlessCancel(refusal)
}
