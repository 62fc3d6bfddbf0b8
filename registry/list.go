package registry

import (
	"maps"
	"time"
)

type entryKey struct {
	kind      RevocationKind
	name, idp string
}

func (e Revocation) key() entryKey { return entryKey{e.Kind, e.Name, e.IdP} }

func (e Revocation) lapsed(now time.Time) bool { return !e.Until.IsZero() && now.After(e.Until) }

// list is a revocation list. It is replaced, never changed, so readers need no lock.
type list struct {
	issuer  string
	version int64 // 0 until there has been a list
	heard   time.Time
	// recent overrides base. It stays small, so that a change need not copy all.
	base, recent map[entryKey]Revocation
}

func (l *list) find(key entryKey) (Revocation, bool) {
	if entry, found := l.recent[key]; found {
		return entry, true
	}
	entry, found := l.base[key]
	return entry, found
}

func (l *list) size() int { return len(l.base) + len(l.recent) }

// live returns a new map of the entries that have not lapsed.
func (l *list) live(now time.Time) map[entryKey]Revocation {
	all := make(map[entryKey]Revocation, l.size())
	maps.Copy(all, l.base)
	maps.Copy(all, l.recent)
	maps.DeleteFunc(all, func(_ entryKey, e Revocation) bool { return e.lapsed(now) })
	return all
}

// with returns a copy of the list, changed.
func (l *list) with(added, lifted []Revocation, now time.Time) *list {
	next := *l
	into := make(map[entryKey]Revocation)
	if len(lifted) > 0 || len(l.recent)+len(added) > maxRecentEntries {
		into = l.live(now)
		next.base, next.recent = into, nil
	} else {
		maps.Copy(into, l.recent)
		next.recent = into
	}
	for _, entry := range lifted {
		delete(into, entry.key())
	}
	for _, entry := range added {
		into[entry.key()] = entry
	}
	return &next
}

// lacks returns those of the entries that cover something that the list does not.
func (l *list) lacks(entries []Revocation, now time.Time) (fresh []Revocation) {
	for _, entry := range entries {
		if held, found := l.find(entry.key()); !entry.lapsed(now) && (!found || entry.At.After(held.At)) {
			fresh = append(fresh, entry)
		}
	}
	return fresh
}
