package recent_test

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/internal/recent"
)

var start = time.Unix(1_800_000_000, 0)

func TestNothingIsForgottenEarly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		millis := func(label string, least, most int) time.Duration {
			return time.Duration(rapid.IntRange(least, most).Draw(t, label)) * time.Millisecond
		}
		set, now, promised := recent.New(1000, millis("window", 0, 20_000)), start, map[string]time.Time{}
		for range 100 {
			now = now.Add(millis("step", 0, 1500))
			id, until := rapid.StringMatching(`[a-h]`).Draw(t, "id"), now.Add(millis("life", 0, 10_000))
			switch err := set.Add(id, until, now); {
			case err == nil && !now.After(promised[id]):
				t.Fatalf("%s was admitted again at %s, before %s", id, now, promised[id])
			case err == nil:
				promised[id] = until
			case !errors.Is(err, recent.ErrSeen) || now.Sub(promised[id]) > 5*time.Second:
				t.Fatalf("%s at %s, kept until %s: %v", id, now, promised[id], err)
			}
		}
	})
}

func TestLimitAndAClockThatStepsBack(t *testing.T) {
	set := recent.New(2, time.Minute)
	for i, step := range []struct {
		id   string
		at   time.Duration
		want error
	}{
		{"a", 0, nil},
		{"b", 0, nil},
		{"c", 0, recent.ErrFull},
		{"a", time.Minute, recent.ErrSeen},
		{"c", 2 * time.Minute, nil},
		{"a", 0, recent.ErrForgotten},
	} {
		now := start.Add(step.at)
		set.Sweep(now)
		if err := set.Add(step.id, now.Add(time.Minute), now); !errors.Is(err, step.want) {
			t.Errorf("step %d: got %v, want %v", i, err, step.want)
		}
	}
}

func TestOneOfManyRacersIsAdmitted(t *testing.T) {
	set := recent.New(10, time.Minute)
	var admitted atomic.Int32
	var racers sync.WaitGroup
	for range 32 {
		racers.Go(func() {
			if set.Add("id", start.Add(time.Minute), start) == nil {
				admitted.Add(1)
			}
		})
	}
	if racers.Wait(); admitted.Load() != 1 {
		t.Errorf("%d were admitted", admitted.Load())
	}
}
