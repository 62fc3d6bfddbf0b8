package reports

import (
	"slices"
	"sync"

	"github.com/trustmesh/trustmesh/trustcard"
)

// Entry is a refusal, and who made it.
type Entry struct {
	Refusal
	Component trustcard.Component
	Instance  trustcard.Instance
}

// Book holds recent refusals. When it is full, the component with the most
// entries loses one, so a flood displaces only its own kind. The zero value is
// empty and ready.
type Book struct {
	mu      sync.Mutex
	entries []Entry // in the order of their last change
}

// Add notes an entry, or counts it with a recent one that says the same.
func (b *Book) Add(e Entry) {
	e.Refusal = e.cleaned()
	b.mu.Lock()
	defer b.mu.Unlock()
	like := slices.IndexFunc(b.entries, func(old Entry) bool {
		return old.Reason == e.Reason && old.Component == e.Component && old.Instance == e.Instance && old.Detail == e.Detail &&
			e.Time.Sub(old.Time).Abs() < mergeWindow
	})
	if like >= 0 {
		e.Count = min(e.Count+b.entries[like].Count, maxCount)
		b.entries = slices.Delete(b.entries, like, like+1)
	}
	if b.entries = append(b.entries, e); len(b.entries) > maxEntries {
		i := b.mostExpendable()
		b.entries = slices.Delete(b.entries, i, i+1)
	}
}

// mostExpendable is the oldest entry for the commonest reason of the noisiest component.
func (b *Book) mostExpendable() int {
	noisiest := b.entries[firstOfCommonest(b.entries, func(e *Entry) (trustcard.Component, bool) { return e.Component, true })].Component
	return firstOfCommonest(b.entries, func(e *Entry) (string, bool) { return e.Reason, e.Component == noisiest })
}

func firstOfCommonest[K comparable](entries []Entry, keyOf func(*Entry) (key K, counts bool)) (first int) {
	counts, most := map[K]int{}, 0
	for i := len(entries) - 1; i >= 0; i-- {
		if key, ok := keyOf(&entries[i]); ok {
			if counts[key]++; counts[key] >= most {
				first, most = i, counts[key]
			}
		}
	}
	return first
}

// Recent returns the entries, newest first.
func (b *Book) Recent() []Entry {
	b.mu.Lock()
	entries := slices.Clone(b.entries)
	b.mu.Unlock()
	slices.Reverse(entries)
	slices.SortStableFunc(entries, func(a, b Entry) int { return b.Time.Compare(a.Time) })
	return entries
}
