package sso

import (
	"context"
	"sync"
	"time"
)

// fetched is a document of the provider's, fetched by one caller at a time and
// at most once in a cooldown.
type fetched[T any] struct {
	fetch func(context.Context) (T, error)
	now   func() time.Time

	mu        sync.Mutex
	value     T
	at, tried time.Time
	err       error         // of the last try
	running   chan struct{} // closed when the fetch under way ends
}

// get returns the document, fetching it first if it is stale or if serves, which
// may be nil, rejects it. The caller must still check that it serves.
func (f *fetched[T]) get(ctx context.Context, serves func(T) bool) (T, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for {
		now := f.now()
		usable := now.Sub(f.at) < deadAfter && (serves == nil || serves(f.value))
		switch resting := now.Sub(f.tried) < fetchCooldown; {
		case usable && (now.Sub(f.at) < staleAfter || resting || f.running != nil):
			return f.value, nil
		case resting:
			return f.value, f.err
		case f.running == nil:
			f.run(ctx)
		default:
			f.wait(ctx)
		}
		if err := ctx.Err(); err != nil {
			return f.value, err
		}
	}
}

// run and wait are called with the lock, and give it up meanwhile.
func (f *fetched[T]) run(ctx context.Context) {
	f.running = make(chan struct{})
	f.mu.Unlock()
	// A caller who hangs up must not end the fetch, or that would dodge the cooldown.
	value, err := f.fetch(context.WithoutCancel(ctx))
	f.mu.Lock()
	close(f.running)
	if f.running, f.tried, f.err = nil, f.now(), err; err == nil {
		f.value, f.at = value, f.tried
	}
}

func (f *fetched[T]) wait(ctx context.Context) {
	done := f.running
	f.mu.Unlock()
	defer f.mu.Lock()
	select {
	case <-done:
	case <-ctx.Done():
	}
}
