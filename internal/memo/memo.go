// Package memo remembers the results of costly work, within a budget of bytes.
package memo

import "sync"

// entryBytes is what an entry counts for besides its stated size.
const entryBytes = 512

// Map drops entries at random when it is full, so that no order of requests
// empties it. It starts no goroutine, and is safe for concurrent use.
type Map[K comparable, V any] struct {
	budget int

	mu      sync.RWMutex
	entries map[K]entry[V]
	bytes   int
}

type entry[V any] struct {
	value V
	bytes int
}

// New returns an empty map.
func New[K comparable, V any](budgetBytes int) *Map[K, V] {
	return &Map[K, V]{budget: budgetBytes, entries: map[K]entry[V]{}}
}

// Get returns the zero value for a key that is not held.
func (m *Map[K, V]) Get(key K) V {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.entries[key].value
}

// Put always keeps the new entry.
func (m *Map[K, V]) Put(key K, value V, bytes int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	added := entry[V]{value, bytes + entryBytes}
	m.bytes += added.bytes - m.entries[key].bytes
	delete(m.entries, key)
	for other, e := range m.entries {
		if m.bytes <= m.budget {
			break
		}
		delete(m.entries, other)
		m.bytes -= e.bytes
	}
	m.entries[key] = added
}
