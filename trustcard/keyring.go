package trustcard

import (
	"crypto/ecdsa"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// KeyRing holds a component's signing key, the next one during a rotation, and
// the public halves of earlier ones. It is safe for concurrent use.
//
// A rotation has two steps. [KeyRing.Rotate] adds the next key. The [Publisher]
// lists it, waits until the card has come back from the broker, and only then
// has the ring sign with it.
type KeyRing struct {
	store keyStore
	mu    sync.Mutex // orders changes; readers take only the pointer
	state atomic.Pointer[ringState]
	also  atomic.Pointer[[]PublicKey]
}

// ringState is never changed in place.
type ringState struct {
	current SigningKey
	since   time.Time
	next    *SigningKey
	retired []retiredKey
}

type retiredKey struct {
	key   PublicKey
	until time.Time
}

// keyStore is where a ring's state lives between changes.
type keyStore interface {
	// load returns the state as others may have changed it.
	load(known ringState) (ringState, error)
	// update applies a change to the latest state, with nobody in between.
	update(known ringState, change func(*ringState) error) (ringState, error)
	// generate makes the next key.
	generate() (SigningKey, error)
}

func newRing(store keyStore, state ringState) *KeyRing {
	r := &KeyRing{store: store}
	r.state.Store(&state)
	return r
}

// EphemeralKeyRing returns a ring whose keys end with the process.
func EphemeralKeyRing() (*KeyRing, error) {
	key, err := generateKey()
	if err != nil {
		return nil, err
	}
	return newRing(memoryStore{}, ringState{current: key, since: time.Now()}), nil
}

// PEMKeyRing returns a ring that signs with the P-256 key in a PEM file.
// Replacing the file rotates the key.
func PEMKeyRing(path string) (*KeyRing, error) {
	key, err := readPEMKey(path)
	if err != nil {
		return nil, err
	}
	return newRing(pemStore{path: path}, ringState{current: key}), nil
}

// Current returns the key to sign with now.
func (r *KeyRing) Current() SigningKey { return r.state.Load().current }

// PublicKeys returns the keys that the component's card must list at a time.
func (r *KeyRing) PublicKeys(now time.Time) []PublicKey {
	s := r.state.Load()
	keys := []PublicKey{s.current.public}
	if s.next != nil && s.roomForNext(now) == nil {
		keys = append(keys, s.next.public)
	}
	for _, old := range s.stillNeeded(now) {
		keys = append(keys, old.key)
	}
	if also := r.also.Load(); also != nil {
		for _, key := range *also {
			if len(keys) < maxKeysPerCard && !slices.ContainsFunc(keys, func(k PublicKey) bool { return k.id == key.id }) {
				keys = append(keys, key)
			}
		}
	}
	return keys
}

// ListAlso has the card list the keys of the component's other replicas, as far
// as there is room, so that what a replica signed outlives it. Whoever holds the
// private half of one can sign as the component. It replaces the last such list.
func (r *KeyRing) ListAlso(replicas []*ecdsa.PublicKey) error {
	keys := make([]PublicKey, len(replicas))
	for i, public := range replicas {
		var err error
		if keys[i], err = ownPublicKey(public); err != nil {
			return err
		}
	}
	r.also.Store(&keys)
	return nil
}

// stillNeeded leaves out a retired key that has been brought back, as happens
// when an earlier PEM file is restored: a card may not repeat a kid.
func (s *ringState) stillNeeded(now time.Time) []retiredKey {
	return slices.DeleteFunc(slices.Clone(s.retired), func(k retiredKey) bool {
		return !k.until.After(now) || k.key.id == s.current.ID() || s.next != nil && k.key.id == s.next.ID()
	})
}

// roomForNext keeps a rotation from making a card that every registry refuses.
func (s *ringState) roomForNext(now time.Time) error {
	old := s.stillNeeded(now)
	if len(old)+2 <= maxKeysPerCard {
		return nil
	}
	first := slices.MinFunc(old, func(a, b retiredKey) int { return a.until.Compare(b.until) })
	return fmt.Errorf("a card holds at most %d keys, and the earlier ones are still needed: there is room for another after %s",
		maxKeysPerCard, first.until.UTC().Format(time.RFC3339))
}

// Rotate adds the next key, unless one is already waiting, and returns its kid.
// For a persistent ring, any process that has the folder open picks it up.
func (r *KeyRing) Rotate(now time.Time) (kid string, err error) {
	err = r.change(func(s *ringState) error {
		if s.next == nil {
			if err := s.roomForNext(now); err != nil {
				return err
			}
			next, err := r.store.generate()
			if err != nil {
				return err
			}
			s.next = &next
		}
		kid = s.next.ID()
		return nil
	})
	return kid, err
}

// Reload picks up what other processes have done to the ring.
func (r *KeyRing) Reload() error {
	return r.replace(r.store.load)
}

// promote signs with the next key if it is still kid, and lets go of the old
// private key.
func (r *KeyRing) promote(kid string, now time.Time, retain time.Duration) error {
	return r.change(func(s *ringState) error {
		if s.next != nil && s.next.ID() == kid {
			s.retired = append(s.stillNeeded(now), retiredKey{s.current.public, now.Add(retain)})
			s.current, s.next, s.since = *s.next, nil, now
		}
		return nil
	})
}

func (r *KeyRing) change(f func(*ringState) error) error {
	return r.replace(func(known ringState) (ringState, error) { return r.store.update(known, f) })
}

func (r *KeyRing) replace(f func(ringState) (ringState, error)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	state, err := f(*r.state.Load())
	if err == nil {
		r.state.Store(&state)
	}
	return err
}

type memoryStore struct{}

func (memoryStore) load(known ringState) (ringState, error) { return known, nil }

func (memoryStore) update(known ringState, change func(*ringState) error) (ringState, error) {
	err := change(&known)
	return known, err
}

func (memoryStore) generate() (SigningKey, error) { return generateKey() }

type pemStore struct {
	memoryStore
	path string
}

func (p pemStore) load(known ringState) (ringState, error) {
	key, err := readPEMKey(p.path)
	if known.next = nil; err == nil && key.ID() != known.current.ID() {
		known.next = &key
	}
	return known, err
}

func (p pemStore) generate() (SigningKey, error) {
	return SigningKey{}, fmt.Errorf("the key comes from %s: replace that file to rotate it", p.path)
}
