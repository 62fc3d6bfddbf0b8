package policy

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/internal/memo"
	"github.com/trustmesh/trustmesh/registry"
)

// View is what a node knows when it decides. [Verifier.SetView] copies it.
type View struct {
	// Keys are the hub's root keys: the current one and those still in overlap.
	Keys []ed25519.PublicKey
	// KeysUntil ends the overlap of Keys[i] at KeysUntil[i], unless that is zero or absent.
	KeysUntil []time.Time
	// Token is the node's own. While it is valid it says which target the node is;
	// otherwise only unrestricted callers are admitted.
	Token       []byte
	Attenuation Attenuation
	// Banned lists peer ids. A revocation of a peer bans it too.
	Banned      []string
	Revocations []registry.Revocation
}

type rootKey struct {
	public [ed25519.PublicKeySize]byte
	id     uint32
	until  time.Time
}

type revocationKey struct {
	kind      registry.RevocationKind
	name, idp string
}

// view is a [View] made ready for use. Its decisions go when it does.
type view struct {
	keys      []rootKey
	self      *token // Or nil.
	local     Attenuation
	revoked   map[revocationKey][]registry.Revocation
	decisions *memo.Map[question, *Decision]
}

func newView(from View) (*view, error) {
	v := &view{local: from.Attenuation, revoked: map[revocationKey][]registry.Revocation{}, decisions: memo.New[question, *Decision](cacheBytes)}
	for i, key := range from.Keys {
		if len(key) != ed25519.PublicKeySize {
			return nil, fmt.Errorf("root key %d has %d bytes, and an Ed25519 public key has %d", i+1, len(key), ed25519.PublicKeySize)
		}
		v.keys = append(v.keys, rootKey{public: [ed25519.PublicKeySize]byte(key), id: keyID(key)})
		if i < len(from.KeysUntil) {
			v.keys[i].until = from.KeysUntil[i]
		}
	}
	add := func(r registry.Revocation) {
		key := revocationKey{kind: r.Kind, name: r.Name}
		if r.Kind == registry.RevokedUser {
			key.idp = r.IdP
		}
		v.revoked[key] = append(v.revoked[key], r)
	}
	for _, r := range from.Revocations {
		add(r)
	}
	for _, peer := range from.Banned {
		add(registry.Revocation{Kind: registry.RevokedPeer, Name: peer})
	}
	// A stale token of its own must not keep a node from learning of a ban.
	v.self, _ = open(from.Token, v.keys)
	return v, nil
}

// validUntil returns when a token or its root key lapses, or why it is no good now.
func (v *view) validUntil(t *token, now time.Time) (time.Time, *Refusal) {
	i := slices.IndexFunc(v.keys, func(k rootKey) bool { return k.public == t.root.public && (k.until.IsZero() || now.Before(k.until)) })
	switch {
	case !now.Before(t.expires):
		return now, refuse(ErrUnauthenticated, "the token expired at %s", t.expires.Format(time.RFC3339))
	case i < 0:
		return now, refuse(ErrUnknownKey, "the key that signed the token is no longer trusted")
	}
	if refusal := v.revocation(t, now); refusal != nil {
		return now, refusal
	}
	if until := v.keys[i].until; !until.IsZero() {
		return earlier(until, t.expires), nil
	}
	return t.expires, nil
}

func (v *view) revocation(t *token, now time.Time) *Refusal {
	id := t.identity
	if v.banned(t.peer, now) {
		return refuse(ErrDenied, "the peer %.80q is banned", t.peer)
	}
	for _, idp := range []string{"", id.Issuer} {
		for _, r := range v.revoked[revocationKey{registry.RevokedUser, id.Subject, idp}] {
			if inForce(r, now) && id.AuthTime.UnixMilli() <= r.At.UnixMilli() {
				return refuse(ErrDenied, "the user %.80q is revoked", id.Subject)
			}
		}
	}
	chain := append(slices.Clip(id.DependsOn), Dependency{registry.RevokedTask, t.task})
	for _, actor := range t.actors {
		chain = append(chain, Dependency{registry.RevokedComponent, actor})
	}
	for _, d := range chain {
		if v.lists(d, now) {
			return refuse(ErrDenied, "the %s %.130q is revoked", d.Kind, d.Name)
		}
	}
	return nil
}

func (v *view) banned(peer string, now time.Time) bool {
	return v.lists(Dependency{registry.RevokedPeer, peer}, now)
}

func (v *view) lists(d Dependency, now time.Time) bool {
	return d.Name != "" && slices.ContainsFunc(v.revoked[revocationKey{kind: d.Kind, name: d.Name}], func(r registry.Revocation) bool { return inForce(r, now) })
}

func inForce(r registry.Revocation, now time.Time) bool {
	return r.Until.IsZero() || now.Before(r.Until)
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
