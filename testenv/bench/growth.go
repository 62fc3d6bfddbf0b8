package main

import (
	"context"
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/trustmesh/trustmesh/identity"
)

const (
	// The mesh's clock moves this far for each task, however fast they really go.
	taskInterval = 5 * time.Millisecond
	// longestWindow is how long an agent can remember a task: see docs/performance.md.
	longestWindow = 25 * time.Minute
	growthSamples = 10
	growthClients = 32
	// With this interval a card lasts an hour of that clock.
	growthCardInterval = 30 * time.Minute
)

// memoryGrowth fills an agent's windows, and then samples the live heap of broker,
// sender and agent together over s.tasks more tasks.
func memoryGrowth(s *stage, out *table) error {
	var sent atomic.Int64
	began := time.Now()
	from, _, err := s.pair(identity.Config{
		Settings: identity.Settings{CardInterval: growthCardInterval},
		Now:      func() time.Time { return began.Add(time.Duration(sent.Load()) * taskInterval) },
	}, reply)
	if err != nil {
		return err
	}
	out.row("Tasks after the first "+fmt.Sprint(s.fillTasks), "Live heap", "Goroutines")
	for sample := range int64(growthSamples + 1) {
		after := sample * s.tasks / growthSamples
		if err := from.askUntil(s.ctx, &sent, s.fillTasks+after); err != nil {
			return err
		}
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		out.row(fmt.Sprint(after), mebibytes(memory.HeapAlloc), fmt.Sprint(runtime.NumGoroutine()))
	}
	return nil
}

// askUntil sends tasks until the count is reached. Cards go out by the real
// clock, which is too slow here, so it keeps asking for them.
func (g *sender) askUntil(ctx context.Context, sent *atomic.Int64, count int64) error {
	group, ctx := errgroup.WithContext(ctx)
	for range growthClients {
		group.Go(func() error {
			for sent.Load() < count {
				if sent.Add(1)%1000 == 0 {
					g.Registry().Sync(ctx, agentLogin.Component)
				}
				if err := g.ask(ctx); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}
