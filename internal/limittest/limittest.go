// Package limittest tries the limits in docs/limits.md: just over, ten times
// over, and then just under, which also shows that the component still serves.
// Each number comes from that page, so a wrong one there fails its trial.
package limittest

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"
)

const (
	// hang ends a try that will never finish. It measures nothing.
	hang          = 4 * time.Minute
	defaultMemory = 32 // MiB
)

// Heavy reports whether to add what is too costly for `make test`, as `make limits` does.
func Heavy() bool { return os.Getenv("LIMITS_HEAVY") != "" }

// Limit is the trial of one row.
type Limit struct {
	// What is the row's first cell. Spell it out: the check for rows without a
	// trial searches the tests' source for it.
	What string
	// Try returns nil if an input of size n worked whole, and else the refusal.
	Try func(t *testing.T, n int) error
	// Refusal is a text that the refusal holds, besides the row's own code spans.
	Refusal string
	// Ran, if set, counts the runs of the handler that a refusal must not reach.
	Ran func() int
	// Slack is how far from the limit the two near tries are, where an input
	// cannot be made to the byte.
	Slack int
	// Uses and Wastes cap the MiB that are allocated for an input that works, and
	// for one that is refused. The default of Uses is 32, and that of Wastes is Uses.
	Uses, Wastes int

	// Set is the value that the trial has configured. The page's number is then
	// compared with the constant that Default names, as in "agent/limits.go maxTurns".
	Set     int
	Default string
	// Heavy leaves the tries to `make limits`. It needs Default, which is always compared.
	Heavy bool
}

// Allocated is the meter for trials against a package. It counts the whole
// process, so their test must not be parallel.
func Allocated() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.TotalAlloc
}

// Run tries each limit in turn. allocated counts the bytes that the product has
// allocated so far; it is nil if each try runs a child under a cap of its own.
func Run(t *testing.T, allocated func() uint64, limits ...Limit) {
	t.Helper()
	rows, err := Rows()
	if err != nil {
		t.Fatal(err)
	}
	for _, l := range limits {
		row, documented := rows[l.What]
		if !documented {
			t.Errorf("docs/limits.md has no row %q", l.What)
		} else {
			t.Run(l.What, func(t *testing.T) { trial{l, row, allocated}.run(t) })
		}
	}
}

type trial struct {
	Limit
	row       Row
	allocated func() uint64
}

func (tr trial) run(t *testing.T) {
	if tr.Set != 0 || tr.Heavy {
		if value, err := constantIn(tr.Default); err != nil || value != tr.row.Value {
			t.Fatalf("docs/limits.md says %d, and %s is %d (%v)", tr.row.Value, tr.Default, value, err)
		}
	}
	if tr.Heavy && !Heavy() {
		return
	}
	limit := cmp.Or(tr.Set, tr.row.Value)
	under, over, far := limit-tr.Slack, limit+tr.Slack+1, 10*limit
	if tr.row.Least {
		under, over, far = limit, limit-1, max(1, limit/10)
	}
	for _, n := range []int{over, far} {
		ran, err := tr.try(t, n, cmp.Or(tr.Wastes, tr.Uses, defaultMemory))
		if err == nil || ran {
			t.Errorf("%d is past the limit of %d, but the handler ran (%t) or nothing was refused (%v)", n, limit, ran, err)
			continue
		}
		for _, words := range append([]string{tr.Refusal}, tr.row.Words...) {
			if !strings.Contains(err.Error(), words) {
				t.Errorf("the refusal of %d lacks %q: %.600v", n, words, err)
			}
		}
	}
	if ran, err := tr.try(t, under, cmp.Or(tr.Uses, defaultMemory)); err != nil || tr.Ran != nil && !ran {
		t.Errorf("%d is within the limit of %d, but did not work (the handler ran: %t): %.600v", under, limit, ran, err)
	}
}

func (tr trial) try(t *testing.T, n, capMiB int) (ran bool, err error) {
	defer time.AfterFunc(hang, func() { panic(fmt.Sprintf("%s: a try of %d has not ended after %s", t.Name(), n, hang)) }).Stop()
	if tr.Ran != nil {
		before := tr.Ran()
		defer func() { ran = tr.Ran() > before }()
	}
	if tr.allocated == nil {
		return false, tr.Try(t, n)
	}
	before := tr.allocated()
	err = tr.Try(t, n)
	used := (tr.allocated() - before) >> 20
	if t.Logf("%d: %d MiB", n, used); used >= uint64(capMiB) { //nolint:gosec // A cap is positive.
		t.Errorf("a try of %d allocated %d MiB, and the cap is %d", n, used, capMiB)
	}
	return false, err
}
