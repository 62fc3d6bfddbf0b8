// Package simulation_test runs a gateway and three agents on a virtual clock, over a
// broker that loses, repeats, delays and reorders, and then judges what happened.
//
// A seed fixes the load, the clocks and the outages. It does not fix how goroutines
// interleave, so a failure may take a few runs to come again:
//
//	go test ./testenv/simulation -run 'Simulation$' -simulation.first 17 -simulation.seeds 1 -count 10
package simulation_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var (
	firstSeed = flag.Uint64("simulation.first", 1, "the first seed")
	seeds     = flag.Uint64("simulation.seeds", usualSeeds, "how many seeds to run")
	trace     = flag.String("simulation.trace", "", "print the history of one task, such as t17, and of all its work")
)

const (
	// usualSeeds are enough for every case to come up, which a shorter run does not demand.
	usualSeeds = 4

	tokenTTL      = 10 * time.Second
	skewTolerance = 8 * time.Second
	// maxOffset keeps any two clocks within the tolerance, with room for dates in whole seconds.
	maxOffset  = 3 * time.Second
	ackTimeout = 4 * time.Second

	// Tasks are sent for this long before the storm, so that it finds some running,
	// and for this long after it, to meet a calm network.
	beforeStorm, afterStorm = 5 * time.Second, 20 * time.Second
)

func TestSimulation(t *testing.T) {
	var mu sync.Mutex
	cases := tally{}
	try := func(t *testing.T, seed uint64) {
		h := simulate(t, seed)
		for _, f := range check(h).firstOfEach(3) {
			t.Error(f)
		}
		if *trace != "" {
			t.Log(h.about(*trace))
		}
		mu.Lock()
		defer mu.Unlock()
		cases.add(h)
	}
	next := *firstSeed + *seeds
	t.Run("seeds", func(t *testing.T) {
		for seed := *firstSeed; seed < next; seed++ {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				t.Parallel()
				try(t, seed)
			})
		}
	})
	// The rarest cases come up about once a seed, so chance may call for a few more.
	for seed := next; *seeds >= usualSeeds && !t.Failed() && len(cases.missing()) > 0; seed++ {
		if seed == next+usualSeeds {
			t.Fatalf("the run proves nothing about these cases, which never came up: %q", cases.missing())
		}
		t.Run(fmt.Sprint("extra seed ", seed), func(t *testing.T) { try(t, seed) })
	}
	t.Log(cases)
}

// simulate runs one seed in a bubble of its own.
func simulate(t *testing.T, seed uint64) (h *history) {
	synctest.Test(t, func(t *testing.T) {
		h = newHistory()
		dice := func(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, stream)) }
		m := startMesh(t, h, newNetwork(h, dice(0)), dice(1))
		thief := startRogue(t, m, dice(2))

		over := make(chan struct{})
		var load sync.WaitGroup
		load.Go(func() { m.makeTasks(t, dice(3), over) })
		time.Sleep(beforeStorm)
		m.network.storm(m.outages(dice(4)))
		time.Sleep(afterStorm)
		close(over)
		load.Wait()

		// By then every token has lapsed, and whatever could still start or end has.
		time.Sleep(longestWork + tokenTTL + skewTolerance)
		thief.stop()
		m.readEveryTask(t)
		h.close()
	})
	return h
}

func between(dice *rand.Rand, least, most time.Duration) time.Duration {
	return least + time.Duration(dice.Int64N(int64(most-least)))
}
