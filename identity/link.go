package identity

import (
	"errors"
	"strings"

	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// link is a user token or a hop. A remembered one is shared between requests, and
// never changes.
type link struct {
	jws.Unverified[linkClaims]
	typ string
	// key made the signature. It is zero until that has been checked.
	key        trustcard.PublicKey
	remembered bool
}

func parseLink(compact, typ string) (*link, *Refusal) {
	what, required := "the token", (*linkClaims).checkToken
	if typ == typHop {
		what, required = "a hop", (*linkClaims).checkHop
	}
	parsed, err := jws.Parse[linkClaims](compact, typ)
	l := &link{Unverified: parsed, typ: typ}
	if err == nil {
		err = required(&l.Claims)
	}
	switch {
	case errors.Is(err, strictjson.ErrTooDeep):
		return nil, refuse(TooLarge, "%s: %w", what, err)
	case err != nil:
		return nil, refuse(Malformed, "%s: %w", what, err)
	}
	return l, nil
}

// readLink is parseLink, unless those very bytes are remembered.
func (v *Verifier) readLink(compact, typ string) (*link, *Refusal) {
	if l := v.seen.Get(compact); l != nil && l.typ == typ {
		return l, nil
	}
	return parseLink(compact, typ)
}

// verifyLink checks the signature of link i, and notes the key that made it. Only
// the arithmetic is ever remembered: whether that key is trusted is asked each time.
func (c *check) verifyLink(i int) error {
	l, signer := c.links[i], c.signer(i)
	if l.remembered {
		if c.keys.Trusts(signer, l.key) {
			return nil
		}
		l = &link{Unverified: l.Unverified, typ: l.typ}
		c.links[i] = l
	}
	key, err := c.keys.VerifyKey(signer, l.KeyID, l.Input, l.Signature)
	if err == nil || errors.Is(err, registry.ErrRevoked) {
		l.key = key
	}
	return err
}

// remember keeps the links of an accepted request that can come again. A bound
// request's last link cannot, so gateways' traffic crowds nothing out.
func (c *check) remember() {
	for i, l := range c.links {
		if l.remembered || c.bound() && i == len(c.links)-1 {
			continue
		}
		kept := *l
		kept.Compact = strings.Clone(l.Compact) // Or it would pin the property that it is part of.
		kept.Input, kept.remembered = kept.Compact[:len(l.Input)], true
		c.seen.Put(kept.Compact, &kept, len(kept.Compact)*parsedLinkFactor)
	}
}
