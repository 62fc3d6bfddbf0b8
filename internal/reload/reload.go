// Package reload keeps a value up to date with the files that it is made from.
package reload

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/textfile"
)

const (
	maxFileBytes = 8 << 20
	defaultPoll  = 500 * time.Millisecond
)

// Source says how to make a value from files.
type Source[T any] struct {
	Paths []string
	// Parse gets the text of each path.
	Parse  func(texts []string) (T, error)
	Poll   time.Duration // default 500 ms
	Logger *zap.Logger   // default discards
}

// Value is the last good result of a [Source].
type Value[T any] struct {
	source  Source[T]
	group   *routines.Group
	current atomic.Pointer[state[T]]

	// Only the polling goroutine touches these.
	seen, tried reading
}

type state[T any] struct {
	value T
	fault error
}

// reading is what the files held at one look. Content is compared, since times
// and sizes miss a swapped symbolic link or two writes in one tick.
type reading struct {
	texts []string
	err   error
}

func (r reading) same(other reading) bool {
	return slices.Equal(r.texts, other.texts) && fmt.Sprint(r.err) == fmt.Sprint(other.err)
}

// Watch reads the files, which must be good, and follows them until Close.
func Watch[T any](source Source[T]) (*Value[T], error) {
	v, err := load(source)
	if err != nil {
		return nil, err
	}
	v.group = routines.NewGroup(context.Background())
	v.group.Go(func(ctx context.Context) {
		for routines.Sleep(ctx, cmp.Or(source.Poll, defaultPoll)) {
			v.poll()
		}
	})
	return v, nil
}

func load[T any](source Source[T]) (*Value[T], error) {
	source.Logger = cmp.Or(source.Logger, zap.NewNop()).With(zap.Strings("files", source.Paths))
	v := &Value[T]{source: source}
	v.seen = v.read()
	v.tried = v.seen
	value, err := v.parse(v.seen)
	if err != nil {
		return nil, err
	}
	v.current.Store(&state[T]{value: value})
	return v, nil
}

// Get returns the last good value and, if the files have since gone bad, why.
func (v *Value[T]) Get() (value T, stale error) {
	s := v.current.Load()
	return s.value, s.fault
}

// Close stops following the files. Get goes on working.
func (v *Value[T]) Close() { v.group.Stop() }

func (v *Value[T]) read() (r reading) {
	for _, path := range v.source.Paths {
		text, err := textfile.Read(path, maxFileBytes)
		if err != nil {
			return reading{err: err}
		}
		r.texts = append(r.texts, text)
	}
	return r
}

func (v *Value[T]) parse(r reading) (value T, err error) {
	if r.err != nil {
		return value, r.err
	}
	return v.source.Parse(r.texts)
}

// poll takes a change only when two looks in a row agree, because the first
// half of a file may well be valid and mean something else.
func (v *Value[T]) poll() {
	now := v.read()
	settled := now.same(v.seen)
	if v.seen = now; !settled || now.same(v.tried) {
		return
	}
	v.tried = now
	value, err := v.parse(now)
	if err != nil {
		v.current.Store(&state[T]{v.current.Load().value, err})
		v.source.Logger.Error("the changed files are not usable, so the last good ones stay in force", zap.Error(err))
		return
	}
	v.current.Store(&state[T]{value: value})
	v.source.Logger.Info("reloaded the files")
}
