package main

import (
	"errors"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// small runs every path for the fewest rounds. No test here judges a speed.
var small = options{components: 50, revocations: 100, clients: []int{1, 8}, fillTasks: 40, tasks: 100}

func TestJSONHasTheRatiosWithATarget(t *testing.T) {
	o := small
	o.json = true
	var out strings.Builder
	var ratios map[string]float64
	if err := errors.Join(run(t.Context(), o, &out), strictjson.Unmarshal([]byte(out.String()), &ratios)); err != nil {
		t.Fatal(err)
	}
	want := []string{"biscuit_first", "biscuit_repeat", "registry_growth", "stream_event", "task_round_trip", "verify_first", "verify_repeat"}
	if !slices.Equal(slices.Sorted(maps.Keys(ratios)), want) || slices.Min(slices.Collect(maps.Values(ratios))) <= 0 {
		t.Errorf("got %v, want a ratio for each of %v", ratios, want)
	}
}

func TestEveryMeasurementIsReportedAndDocumented(t *testing.T) {
	o := small
	o.only = names()
	var out strings.Builder
	if err := run(t.Context(), o, &out); err != nil {
		t.Fatal(err)
	}
	wants := []string{`\n8 +\d+ +\S+ .s +\S+ .s +8\n`, `at rest\n(Resident.*\n[1-9].* MiB|Not measured)`, `\n100 +\S+ MiB`}
	for _, c := range comparisons {
		wants = append(wants, `\n`+c.name+` +\S+ .s +\S+ .s +\d+\.\d{3} `)
	}
	for _, want := range wants {
		if !regexp.MustCompile(want).MatchString(out.String()) {
			t.Errorf("the report lacks %s:\n%s", want, &out)
		}
	}
	page := string(must(os.ReadFile("../../docs/performance.md")))
	for _, name := range names() {
		if !strings.Contains(page, name) {
			t.Errorf("docs/performance.md does not explain %s", name)
		}
	}
}

func TestChoicesThatAreRefused(t *testing.T) {
	for says, o := range map[string]options{
		"choose from verify_first": {only: []string{"verify"}},
		"leave out -json":          {only: []string{"gateway"}, json: true},
	} {
		if _, _, err := o.chosen(); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want an error that says %q", err, says)
		}
	}
}

func TestAContestTimesOnlyItsSides(t *testing.T) {
	var clock time.Time
	var order strings.Builder
	side := func(name string, takes time.Duration) func(int) error {
		return func(int) error {
			if order.WriteString(name); order.Len() == 5 {
				clock = clock.Add(time.Hour) // One pause, in the first round that counts.
			}
			clock = clock.Add(takes)
			return nil
		}
	}
	c := contest{batch: 2, units: 10, ours: side("o", 3*time.Second), baseline: side("b", 2*time.Second), prepare: func() error {
		clock = clock.Add(time.Minute)
		return nil
	}}
	got, err := c.run(t.Context(), 0, func() time.Time { return clock })
	want := result{ours: 300 * time.Millisecond, baseline: 200 * time.Millisecond, ratio: 1.5, totalRatio: (3600 + 30) / 20.0, rounds: minRounds}
	if err != nil || got != want || !strings.HasPrefix(order.String(), "oobb"+"oobb"+"bboo") {
		t.Errorf("got %+v (%v) from %s, want %+v", got, err, &order, want)
	}

	c.baseline = func(int) error { return errors.New("wrong") }
	if _, err := c.run(t.Context(), 0, time.Now); err == nil || err.Error() != "the baseline: wrong" {
		t.Errorf("a wrong result gave %v", err)
	}
}

func TestEachSideRefusesAForgery(t *testing.T) {
	w := must(newWorld(fewComponents, 0))
	r := &requests{world: w}
	if err := r.renew(); err != nil {
		t.Fatal(err)
	}
	own, other := r.token(0), r.token(1)
	r.batch[0].Properties = r.batch[0].Properties.With(tokenProperty, own[:strings.LastIndex(own, ".")]+other[strings.LastIndex(other, "."):])
	for name, side := range map[string]func(int) error{
		"ours": r.verifiedBy(w.verifier(0)), "golang-jwt": r.parsedBy(golangJWT), "jwx": r.parsedBy(jwx), "go-jose": r.parsedBy(goJOSE),
	} {
		if forged, good := side(0), side(1); forged == nil || good != nil {
			t.Errorf("%s gives %v for a forgery, and %v for a good token", name, forged, good)
		}
	}
	if size := len(r.batch[1].Body); size != requestBytes {
		t.Errorf("a request has %d bytes, not %d", size, requestBytes)
	}
}
