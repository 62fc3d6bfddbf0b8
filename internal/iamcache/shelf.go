package iamcache

import (
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/singleflight"
)

type digest = [sha256.Size]byte

// entry is an answer: a value or a refusal.
type entry[T any] struct {
	value   T
	refusal error
	until   time.Time
	size    int
}

// shelf holds one kind of answer.
type shelf[T any] struct {
	now              func() time.Time
	values, refusals *otter.Cache[digest, entry[T]]
	calls            singleflight.Group
}

func newShelf[T any](now func() time.Time) *shelf[T] {
	room := func(bytes uint64) *otter.Cache[digest, entry[T]] {
		return otter.Must(&otter.Options[digest, entry[T]]{
			MaximumWeight: bytes,
			Weigher:       func(_ digest, e entry[T]) uint32 { return uint32(min(e.size, maxBytes)) + entryOverhead }, //nolint:gosec // It is capped.
		})
	}
	return &shelf[T]{now: now, values: room(maxBytes), refusals: room(maxRefusalBytes)}
}

func (s *shelf[T]) find(key digest) (entry[T], bool) {
	now := s.now()
	if e, ok := s.values.GetIfPresent(key); ok && now.Before(e.until) {
		return e, true
	}
	e, ok := s.refusals.GetIfPresent(key)
	return e, ok && now.Before(e.until)
}

// get returns the kept answer, or has load fetch it for all who are waiting. One
// who leaves does not take the call away from the others.
func (s *shelf[T]) get(ctx context.Context, key digest, load func(context.Context) (entry[T], error)) (entry[T], error) {
	if e, ok := s.find(key); ok {
		return e, e.refusal
	}
	answer := s.calls.DoChan(string(key[:]), func() (any, error) {
		if e, ok := s.find(key); ok { // A call may have ended since we looked.
			return e, nil
		}
		e, err := bounded(context.WithoutCancel(ctx), load)
		switch {
		case err != nil || !e.until.After(s.now()):
		case e.refusal != nil:
			s.refusals.Set(key, e)
		default:
			s.values.Set(key, e)
		}
		return e, err
	})
	select {
	case result := <-answer:
		if e, ok := result.Val.(entry[T]); ok && result.Err == nil {
			return e, e.refusal
		}
		return entry[T]{}, result.Err
	case <-ctx.Done():
		return entry[T]{}, ctx.Err()
	}
}

// bounded makes one call, and returns on time even if that hangs or panics.
func bounded[T any](ctx context.Context, call func(context.Context) (T, error)) (none T, _ error) {
	ctx, cancel := context.WithTimeout(ctx, regimeTimeout)
	defer cancel()
	type answer struct {
		value T
		err   error
	}
	answers := make(chan answer, 1)
	go func() {
		var a answer
		defer func() {
			if cause := recover(); cause != nil {
				a.err = fmt.Errorf("the regime panicked: %v", cause)
			}
			answers <- a
		}()
		a.value, a.err = call(ctx)
	}()
	select {
	case a := <-answers:
		return a.value, a.err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}
