package taskstore_test

import (
	"slices"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/internal/taskstore"
)

// past is a lease, or a time to keep a key, that has already run out.
const past = -time.Minute

// orphans returns the runners that the orphans name, sorted.
func (s store) orphans(self string) (runners []string) {
	s.t.Helper()
	orphans, err := s.Orphans(s.t.Context(), self)
	check(s.t, err)
	for _, o := range orphans {
		runners = append(runners, o.Runner)
	}
	slices.Sort(runners)
	return runners
}

func (s store) keys(gateway string) (keys []string) {
	s.t.Helper()
	shared, err := s.SharedKeys(s.t.Context(), gateway)
	check(s.t, err)
	for _, key := range shared {
		keys = append(keys, string(key))
	}
	return keys
}

func TestATaskIsAnOrphanUnlessAnotherHoldsItsLease(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		s, ctx := open(t, location, "acme"), t.Context()
		for _, runner := range []string{"", "self", "alive", "lapsed", "unknown"} {
			s.add(func(r *taskstore.Record) { r.Runner = runner })
		}
		want := func(runners ...string) {
			t.Helper()
			if got := s.orphans("self"); !slices.Equal(got, runners) {
				t.Errorf("the orphans are those of %v, want %v", got, runners)
			}
		}
		for runner, lease := range map[string]time.Duration{"self": time.Hour, "alive": time.Hour, "lapsed": past} {
			check(t, s.Beat(ctx, runner, lease))
		}
		want("lapsed", "self", "unknown")
		check(t, s.Beat(ctx, "lapsed", time.Hour))
		want("self", "unknown")
		check(t, s.Leave(ctx, "alive"))
		want("alive", "self", "unknown")
	})
}

func TestKeysAreSharedWithinAGatewayUntilTheyLapse(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		s, ctx := open(t, location, "acme"), t.Context()
		check(t, s.ShareKey(ctx, "web", []byte("renewed\x00\xff"), time.Hour))
		check(t, s.ShareKey(ctx, "web", []byte("kept"), 2*time.Hour))
		check(t, s.ShareKey(ctx, "web", []byte("renewed\x00\xff"), 3*time.Hour))
		check(t, s.ShareKey(ctx, "chat", []byte("another gateway's"), time.Hour))
		check(t, s.ShareKey(ctx, "web", []byte("lapsed"), past))
		if got := s.keys("web"); !slices.Equal(got, []string{"renewed\x00\xff", "kept"}) {
			t.Errorf("got %q", got)
		}
	})
}
