// Package soak_test keeps a clustered mesh under load while it breaks each part in
// turn, and has package history judge the record. See docs/faults.md.
package soak_test

import (
	"cmp"
	"flag"
	"math/rand/v2"
	"regexp"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/testenv/soak/internal/history"
)

var (
	full    = flag.Bool("soak.full", false, "inject every fault, and for longer")
	seed    = flag.Uint64("soak.seed", 1, "decides the faults' order, victims and lengths, and the mix of jobs")
	atLeast = flag.Duration("soak.time", 0, "with -soak.full, repeat the round of faults until this much time has passed")
	only    = flag.String("soak.only", "", "with -soak.full, inject only the faults that match this regular expression")
	keep    = flag.String("soak.keep", "", "a folder in which to leave the history and every process's log")
	mutants = flag.String("soak.mutants", "order", "the checks to switch off, one run each, as a regular expression")
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// One of each kind of fault, and each part once.
var shortRun = regexp.MustCompile(`^(partition a broker node|kill the whole broker|kill a gateway|pause a worker|partition an IAM replica|` +
	`kill the database|kill the hub|rotate the key of a gateway|skew the clock of a worker a little)$`)

func TestSoak(t *testing.T) {
	chosen, lengths := shortRun, []time.Duration{2 * time.Second}
	if *full {
		// Shorter than every time-out; past a lease and a ping; past them all.
		lengths = []time.Duration{2 * time.Second, 12 * time.Second, 28 * time.Second}
		var err error
		if chosen, err = regexp.Compile(*only); err != nil {
			t.Fatal(err)
		}
	}
	s := startSoak(t, buildReplica(t, nil), *keep)
	dice := rand.New(rand.NewPCG(*seed, 0))
	faults := slices.DeleteFunc(s.faults(dice), func(f fault) bool { return !chosen.MatchString(f.name) })
	if len(faults) == 0 {
		t.Fatalf("no fault matches %q", chosen)
	}
	recovered := true
	for began := time.Now(); recovered && (s.terms.Faults == 0 || *full && time.Since(began) < *atLeast); {
		dice.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
		s.terms.Faults += len(faults)
		for i := 0; recovered && i < len(faults); i++ {
			recovered = s.suffer(faults[i], lengths[dice.IntN(len(lengths))])
		}
	}
	events := s.finish()
	t.Logf("seed %d: %s", *seed, history.Summary(events))
	findings := history.Check(events, s.terms)
	for _, finding := range findings[:min(len(findings), 40)] {
		t.Error(finding)
	}
	if len(findings) > 0 {
		t.Errorf("%d findings; the history is in %s", len(findings), cmp.Or(*keep, "a temporary folder: keep it with -soak.keep"))
	}
}
