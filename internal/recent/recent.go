// Package recent remembers identifiers for a stated time, and never for less.
package recent

import (
	"errors"
	"hash/maphash"
	"sync"
	"time"
)

var (
	// ErrSeen reports an identifier that is already in the set.
	ErrSeen = errors.New("seen before")
	// ErrFull reports a set at its limit. It makes no room by forgetting early.
	ErrFull = errors.New("the memory of recent identifiers is full")
	// ErrForgotten reports an identifier whose time the set has already let go,
	// which happens when the clock steps back.
	ErrForgotten = errors.New("too old to tell whether it was seen")
)

// Set holds 64-bit keyed hashes, in buckets that lapse whole. A collision can
// only refuse a new identifier, never admit an old one.
type Set struct {
	limit int
	width int64 // seconds that one bucket spans
	seed  maphash.Seed

	mu        sync.Mutex
	buckets   []bucket
	size      int
	forgotten int64 // the end of the latest bucket that has lapsed
}

type bucket struct {
	end int64
	ids map[uint64]struct{}
}

// New returns a set of at most limit identifiers, each kept for about window.
func New(limit int, window time.Duration) *Set {
	return &Set{limit: limit, width: max(1, int64(window.Seconds())/4), seed: maphash.MakeSeed()}
}

// Add records id until the given time.
func (s *Set) Add(id string, until, now time.Time) error {
	hash := maphash.String(s.seed, id)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sweep(now)
	if until.Unix() < s.forgotten {
		return ErrForgotten
	}
	end := (until.Unix()/s.width + 1) * s.width
	var home map[uint64]struct{}
	for _, b := range s.buckets {
		if _, seen := b.ids[hash]; seen {
			return ErrSeen
		}
		if b.end == end {
			home = b.ids
		}
	}
	if s.size >= s.limit {
		return ErrFull
	}
	if home == nil {
		home = map[uint64]struct{}{}
		s.buckets = append(s.buckets, bucket{end, home})
	}
	home[hash] = struct{}{}
	s.size++
	return nil
}

// Has reports whether id is in the set. It may be so for a while past its time.
func (s *Set) Has(id string) bool {
	hash := maphash.String(s.seed, id)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range s.buckets {
		if _, seen := b.ids[hash]; seen {
			return true
		}
	}
	return false
}

// Sweep frees what has lapsed. Add does this too; Sweep is for idle sets.
func (s *Set) Sweep(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sweep(now)
}

func (s *Set) sweep(now time.Time) {
	live := s.buckets[:0]
	for _, b := range s.buckets {
		if b.end > now.Unix() {
			live = append(live, b)
			continue
		}
		s.size -= len(b.ids)
		s.forgotten = max(s.forgotten, b.end)
	}
	clear(s.buckets[len(live):])
	s.buckets = live
}
