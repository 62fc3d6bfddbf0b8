package registry

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/trustcard"
)

// RevocationKind says what a [Revocation] names.
type RevocationKind string

// The kinds of revocation. The last three stay until they are lifted.
const (
	RevokedUser      RevocationKind = "user"      // a sub
	RevokedTask      RevocationKind = "task"      // a task id, with all that the task delegated
	RevokedToken     RevocationKind = "token"     // a jti, or an API key's id
	RevokedComponent RevocationKind = "component" // a component's id
	RevokedKey       RevocationKind = "key"       // an RFC 7638 thumbprint
	RevokedPeer      RevocationKind = "peer"      // a libp2p peer id
)

// Revocation is one entry of the revocation list. It may gain fields.
type Revocation struct {
	Kind RevocationKind `json:"kind"`
	Name string         `json:"name"`
	// IdP narrows a user to one identity provider. Empty means all.
	IdP string `json:"idp,omitzero"` //nolint:revive // Identity provider is spelled IdP.
	// At is when it was made. For a user, it covers credentials issued up to then.
	At time.Time `json:"at"`
	// Until is when nothing that it covers can still be valid, or the zero time.
	Until time.Time `json:"until,omitzero"`
}

// Revoked reports whether the list has an entry of a kind and name. For users,
// ask [Registry.UserRevoked]. Neither takes a lock, and neither says whether the
// list is current: see [Registry.RevocationsCurrent].
func (r *Registry) Revoked(kind RevocationKind, name string) bool {
	_, found := r.revocation(entryKey{kind: kind, name: name})
	return found
}

// UserRevoked reports whether a user's credential, issued at the given time, is
// revoked. Times count in whole milliseconds, and the zero time is before all.
func (r *Registry) UserRevoked(sub, idp string, issued time.Time) bool {
	covers := func(idp string) bool {
		entry, found := r.revocation(entryKey{RevokedUser, sub, idp})
		return found && issued.UnixMilli() <= entry.At.UnixMilli()
	}
	return covers("") || idp != "" && covers(idp)
}

// ReplicaRevoked reports whether a component is revoked, or else every key in
// the card of one of its replicas. A registry that does not follow that card
// starts to, and knows of the keys once it has come.
func (r *Registry) ReplicaRevoked(c trustcard.Component, instance trustcard.Instance) bool {
	entries := r.entries(c.ID())
	if len(entries) == 0 {
		r.want(c)
	}
	for _, e := range entries {
		for i := range e.cards {
			if card := &e.cards[i]; e.owner == c && card.Instance == instance &&
				!slices.ContainsFunc(card.Keys, func(k trustcard.PublicKey) bool { return !r.Revoked(RevokedKey, k.Thumbprint()) }) {
				return true
			}
		}
	}
	return r.Revoked(RevokedComponent, c.ID())
}

func (r *Registry) revocation(key entryKey) (Revocation, bool) {
	entry, found := r.revoked.list.Load().find(key)
	return entry, found && !entry.lapsed(r.cfg.Now())
}

// Revocations returns the entries that have not lapsed, oldest first, those of
// unknown kinds included. The version is 0 until there has been a list.
func (r *Registry) Revocations() (version int64, list []Revocation) {
	held := r.revoked.list.Load()
	list = slices.AppendSeq([]Revocation{}, maps.Values(held.live(r.cfg.Now())))
	slices.SortFunc(list, func(a, b Revocation) int {
		if order := a.At.Compare(b.At); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Name, b.Name), cmp.Compare(a.IdP, b.IdP))
	})
	return held.version, list
}

// RevocationsVersion is the version that [Registry.Revocations] would return,
// without the cost of the list.
func (r *Registry) RevocationsVersion() int64 { return r.revoked.list.Load().version }

// OnRevoked has f called with the entries that are new, once they apply. Later
// lists wait for f, so it must be quick. It must not change the slice.
func (r *Registry) OnRevoked(f func([]Revocation)) (remove func()) { return r.revoked.listeners.Add(f) }
