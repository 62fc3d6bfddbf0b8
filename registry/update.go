package registry

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/signeddata"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

// revocations is the list, and what is known of how current it is.
type revocations struct {
	list      atomic.Pointer[list]
	listeners routines.Listeners[[]Revocation]
	// expected is set when the configuration or a stored file calls for a list.
	expected bool
	// namedUntil is when the last gateway card that names an IAM service ends.
	namedUntil atomic.Pointer[time.Time]
	// holdUntil is set from when an update may have been missed until a whole list
	// has come. Requests are held only up to that time, which is on the real clock.
	holdUntil atomic.Pointer[time.Time]
	// away is set once the broker was seen to be gone. A request can come in before
	// the event that says it is back.
	away atomic.Bool

	ask, save routines.Signal

	mu      sync.Mutex // orders writers
	newest  int64      // the highest version heard of
	partial []*partialList
	early   []update                   // changes to a version that has not come yet, oldest first
	naming  map[replica]trustcard.Card // the gateway cards that name an IAM service
}

type replica struct {
	component trustcard.Component
	instance  trustcard.Instance
}

// partialList is a whole list whose parts are still coming.
type partialList struct {
	id      string
	version int64
	parts   int
	have    map[int]bool
	entries []Revocation
}

// update is a verified message from a revocations topic.
type update struct {
	revwire.Update
	issuer string
	heard  time.Time
}

// AcceptRevocations applies a message from a revocations topic, or says why not.
// One that is out of date changes nothing, and is no error.
func (r *Registry) AcceptRevocations(m broker.Message) error {
	u, err := r.readUpdate(m)
	if err != nil {
		return err
	}
	fresh, err := r.apply(u)
	r.changed.Wake()
	r.revoked.save.Raise()
	if len(fresh) > 0 {
		r.revoked.listeners.Call(fresh)
	}
	return err
}

func (r *Registry) readUpdate(m broker.Message) (u update, err error) {
	topic, ns, now := m.Topic.String(), r.cfg.Namespace, r.cfg.Now()
	issuer, err := trustcard.NewComponent(trustcard.IAM, strings.TrimPrefix(topic[strings.LastIndexByte(topic, '/')+1:], "_"))
	if err != nil || m.Topic != ns.Revocations(issuer) && m.Topic != ns.RevocationsAside(issuer) {
		return u, fmt.Errorf("%s is not a revocations topic of the namespace %s", m.Topic, ns)
	}
	if name, repeated := m.Properties.Repeated(); repeated {
		return u, fmt.Errorf("the property %.40q appears twice", name)
	}
	statement := signeddata.Statement{Namespace: ns, Signer: issuer, Purpose: revwire.Purpose, Data: m.Body}
	signed, err := statement.Verify(r, m.Properties.Get(revwire.PropSignature), now, r.cfg.ClockSkew)
	if err != nil {
		return u, err
	}
	// A message that was long on its way, or is played again, vouches only for its own time.
	if u.issuer, u.heard = issuer.ID(), signed.Add(r.cfg.ClockSkew+time.Second); u.heard.After(now) {
		u.heard = now
	}
	if err := strictjson.Unmarshal(m.Body, &u.Update); err != nil {
		return u, err
	}
	return u, u.Check()
}

func readEntries(raw json.RawMessage) (entries []Revocation, err error) {
	if raw != nil {
		err = strictjson.Unmarshal(raw, &entries)
	}
	if err == nil && slices.ContainsFunc(entries, func(e Revocation) bool { return e.Kind == "" || e.Name == "" }) {
		err = errors.New("an entry needs a kind and a name")
	}
	return entries, err
}

// apply returns the entries that are new.
func (r *Registry) apply(u update) ([]Revocation, error) {
	s := &r.revoked
	s.mu.Lock()
	defer s.mu.Unlock()
	held := s.list.Load()
	if err := r.checkIssuer(u.issuer, held.issuer); err != nil {
		return nil, err
	}
	switch same := u.issuer == held.issuer; {
	case same && u.Version < held.version:
		return nil, nil
	case same && u.Version == held.version:
		r.adopt(*held, u)
		return nil, nil
	case u.Whole():
		return r.applyPart(held, u)
	}
	return r.applyChange(held, u)
}

// checkIssuer keeps to one IAM service, or two would undo each other's lists.
func (r *Registry) checkIssuer(issuer, held string) error {
	if allowed := r.allowedIssuers(held); len(allowed) > 0 && !slices.Contains(allowed, issuer) {
		return fmt.Errorf("it is from %s, and this mesh's IAM service is %s", issuer, allowed[0])
	}
	return nil
}

// allowedIssuers needs the lock, and returns none if any will do.
func (r *Registry) allowedIssuers(held string) (allowed []string) {
	now := r.cfg.Now()
	for _, card := range r.revoked.naming {
		if card.ExpiresAt.After(now) {
			allowed = append(allowed, card.IAM)
		}
	}
	switch {
	case r.cfg.IAM != "":
		allowed = []string{r.cfg.IAM}
	case slices.Contains(allowed, held),
		len(allowed) == 0 && slices.ContainsFunc(r.entries(held), func(e entry) bool { return len(live(e.cards, now)) > 0 }):
		allowed = []string{held}
	}
	return allowed
}

func (r *Registry) applyChange(held *list, u update) ([]Revocation, error) {
	s, now := &r.revoked, r.cfg.Now()
	added, addedErr := readEntries(u.Revocations)
	lifted, liftedErr := readEntries(u.Lifted)
	if err := cmp.Or(addedErr, liftedErr); err != nil {
		return nil, err
	}
	if held.size()+len(added) > revwire.MaxEntries {
		return nil, errTooManyEntries
	}
	fresh := held.lacks(added, now)
	if u.issuer == held.issuer && u.Since == held.version {
		r.adopt(*held.with(added, lifted, now), u)
		return fresh, nil
	}
	// After a gap, what the change revokes is safe to apply. The rest must wait.
	if u.issuer == held.issuer {
		s.newest = max(s.newest, u.Version)
	}
	s.list.Store(held.with(fresh, nil, now))
	s.keepEarly(u)
	r.doubt()
	return fresh, nil
}

// keepEarly remembers a change that may have overtaken the whole list before it.
func (s *revocations) keepEarly(u update) {
	if u.Since < u.Version && len(u.Revocations)+len(u.Lifted) <= maxEarlyBytes {
		s.early = append(s.early[max(0, len(s.early)+1-maxEarlyChanges):], u)
	}
}

// withEarly lays the changes that came early over a whole list, and moves u up to
// the version that they lead to. Past a gap, only what they revoke is applied.
func (s *revocations) withEarly(whole *list, u update, now time.Time) (*list, update) {
	slices.SortStableFunc(s.early, func(a, b update) int { return cmp.Compare(a.Version, b.Version) })
	for _, change := range s.early {
		if change.issuer != u.issuer || change.Version <= u.Version {
			continue
		}
		added, _ := readEntries(change.Revocations) // Both were read before they were kept.
		lifted, _ := readEntries(change.Lifted)
		if change.Since == u.Version {
			whole, u.Version = whole.with(added, lifted, now), change.Version
		} else {
			whole = whole.with(whole.lacks(added, now), nil, now)
		}
	}
	return whole, u
}

var errTooManyEntries = fmt.Errorf("the list would pass the limit of %d entries", revwire.MaxEntries)

func (r *Registry) applyPart(held *list, u update) ([]Revocation, error) {
	s, now := &r.revoked, r.cfg.Now()
	entries, err := readEntries(u.Revocations)
	if err != nil {
		return nil, err
	}
	id := u.issuer + "/" + u.List
	at := slices.IndexFunc(s.partial, func(p *partialList) bool { return p.id == id && p.version == u.Version && p.parts == u.Parts })
	if at < 0 {
		if len(s.partial) == maxPartialLists {
			s.partial = slices.Delete(s.partial, 0, 1)
		}
		at, s.partial = len(s.partial), append(s.partial, &partialList{id: id, version: u.Version, parts: u.Parts, have: map[int]bool{}})
	}
	p := s.partial[at]
	if len(p.entries)+len(entries) > revwire.MaxEntries {
		s.partial = slices.Delete(s.partial, at, at+1)
		return nil, errTooManyEntries
	}
	if !p.have[u.Part] {
		p.have[u.Part], p.entries = true, append(p.entries, entries...)
	}
	if len(p.have) < p.parts {
		if u.issuer == held.issuer {
			s.newest = max(s.newest, u.Version)
		}
		r.doubt() // A newer list exists, and its other parts may never come.
		return nil, nil
	}
	if u.issuer != held.issuer {
		s.newest, s.partial = 0, nil
	}
	next, u := s.withEarly(new(list).with(p.entries, nil, now), u, now)
	r.adopt(*next, u)
	return held.lacks(p.entries, now), nil
}

// adopt stores next as the list that u vouches for. Only an answer to a sync ends
// a doubt: a plain heartbeat may have been queued since before the loss.
func (r *Registry) adopt(next list, u update) {
	s := &r.revoked
	if next.issuer, next.version = u.issuer, u.Version; u.heard.After(next.heard) {
		next.heard = u.heard
	}
	s.list.Store(&next)
	s.partial = slices.DeleteFunc(s.partial, func(p *partialList) bool { return p.version <= u.Version })
	s.early = slices.DeleteFunc(s.early, func(change update) bool { return change.Version <= u.Version })
	if (u.Whole() || u.Answer) && u.Version >= s.newest {
		s.holdUntil.Store(nil)
	}
}
