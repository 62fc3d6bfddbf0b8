package routines_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/trustmesh/trustmesh/internal/routines"
)

func TestGroupOutlivesItsParent(t *testing.T) {
	type key struct{}
	parent, cancel := context.WithCancel(context.WithValue(t.Context(), key{}, "kept"))
	group := routines.NewGroup(parent)
	defer group.Stop()
	cancel()
	if ctx := group.Context(); ctx.Err() != nil || ctx.Value(key{}) != "kept" {
		t.Errorf("the context has %v and %v", ctx.Err(), ctx.Value(key{}))
	}
}

func TestStopWaitsForAllThatStarted(t *testing.T) {
	group := routines.NewGroup(t.Context())
	var started, ended atomic.Int32
	var adders, busy sync.WaitGroup
	busy.Add(8)
	for range 8 {
		adders.Go(func() {
			for i := range 200 {
				if group.Go(func(ctx context.Context) { <-ctx.Done(); ended.Add(1) }) {
					started.Add(1)
				}
				if i == 0 {
					busy.Done()
				}
			}
		})
	}
	busy.Wait()
	group.Stop()
	atStop := ended.Load()
	if adders.Wait(); atStop != started.Load() {
		t.Errorf("%d started, and %d had ended when Stop returned", started.Load(), atStop)
	}
	if group.Go(func(context.Context) {}) {
		t.Error("a stopped group took a goroutine")
	}
}

func TestAListenerMayRemoveItself(t *testing.T) {
	var listeners routines.Listeners[int]
	var once, always int
	var remove func()
	remove = listeners.Add(func(n int) { once += n; remove() })
	listeners.Add(func(n int) { always += n })
	listeners.Call(1)
	listeners.Call(10)
	if once != 1 || always != 11 {
		t.Errorf("got %d and %d", once, always)
	}
}

func TestSignalHoldsOneRaise(t *testing.T) {
	signal := routines.NewSignal()
	signal.Raise()
	signal.Raise()
	if len(signal) != 1 {
		t.Errorf("it holds %d", len(signal))
	}
}

func TestBroadcastWakesEveryWaiter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var changed routines.Broadcast
		var level atomic.Int32
		ctx, cancel := context.WithCancel(t.Context())
		results := make(chan bool, 3)
		for _, needed := range []int32{1, 1, 2} {
			go func() { results <- changed.Until(ctx, func() bool { return level.Load() >= needed }) }()
		}
		synctest.Wait()
		level.Store(1)
		changed.Wake()
		synctest.Wait()
		if len(results) != 2 {
			t.Errorf("%d waiters returned, want 2", len(results))
		}
		cancel()
		if first, second, third := <-results, <-results, <-results; !first || !second || third {
			t.Errorf("got %v, %v, %v", first, second, third)
		}
	})
}
