package policy

import "sync"

// cache is a map bounded by the bytes of the tokens in it. When full it drops
// entries at random, so that no order of requests empties it.
type cache[K comparable, V any] struct {
	mu      sync.RWMutex
	entries map[K]cacheEntry[V]
	bytes   int
}

type cacheEntry[V any] struct {
	value V
	bytes int
}

func (c *cache[K, V]) get(key K) V {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.entries[key].value
}

func (c *cache[K, V]) put(key K, value V, tokenBytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil {
		c.entries = map[K]cacheEntry[V]{}
	}
	entry := cacheEntry[V]{value, tokenBytes + cacheEntryBytes}
	c.bytes += entry.bytes - c.entries[key].bytes
	delete(c.entries, key)
	for other, e := range c.entries {
		if c.bytes <= cacheBytes {
			break
		}
		delete(c.entries, other)
		c.bytes -= e.bytes
	}
	c.entries[key] = entry
}
