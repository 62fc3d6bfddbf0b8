// Package routines gives goroutines and callbacks an owner.
package routines

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

// Group owns goroutines. Unlike a sync.WaitGroup it may be stopped while other
// goroutines are still trying to add to it.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc
	mu     sync.RWMutex
	wg     sync.WaitGroup
}

// NewGroup returns a group that keeps parent's values but lives until Stop.
func NewGroup(parent context.Context) *Group {
	ctx, cancel := context.WithCancel(context.WithoutCancel(parent))
	return &Group{ctx: ctx, cancel: cancel}
}

// Context ends when the group is stopped.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs f unless the group has been stopped, and reports whether it did.
func (g *Group) Go(f func(context.Context)) bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.wg.Go(func() { f(g.ctx) })
	return true
}

// Stop ends the group's context and waits for its goroutines.
func (g *Group) Stop() {
	g.mu.Lock()
	g.cancel()
	g.mu.Unlock()
	g.wg.Wait()
}

// Sleep reports whether the time passed before ctx ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// Listeners is a set of callbacks. The zero value is empty and ready.
type Listeners[T any] struct {
	mu   sync.Mutex
	next int
	set  map[int]func(T)
}

// Add registers f until remove is called.
func (l *Listeners[T]) Add(f func(T)) (remove func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.set == nil {
		l.set = map[int]func(T){}
	}
	id := l.next
	l.next++
	l.set[id] = f
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.set, id)
	}
}

// Call runs every callback with v, holding no lock.
func (l *Listeners[T]) Call(v T) {
	l.mu.Lock()
	all := slices.Collect(maps.Values(l.set))
	l.mu.Unlock()
	for _, f := range all {
		f(v)
	}
}

// Signal wakes one waiter. Raising it again before the waiter wakes has no
// further effect.
type Signal chan struct{}

// NewSignal returns a signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Broadcast wakes every waiter. The zero value is ready.
type Broadcast struct {
	mu sync.Mutex
	ch chan struct{}
}

// Next is closed by the next Wake. Take it before looking at the state that
// it guards, or a change in between is missed.
func (b *Broadcast) Next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ch == nil {
		b.ch = make(chan struct{})
	}
	return b.ch
}

// Wake releases those who took Next.
func (b *Broadcast) Wake() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ch != nil {
		close(b.ch)
		b.ch = nil
	}
}

// Until waits for a condition that changes only with a Wake, and reports
// whether it came true before ctx ended.
func (b *Broadcast) Until(ctx context.Context, condition func() bool) bool {
	for {
		next := b.Next()
		if condition() {
			return true
		}
		select {
		case <-next:
		case <-ctx.Done():
			return false
		}
	}
}
