package taskwire_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

func grow(width, depth int, receipt string) []taskwire.Delegation {
	if depth == 0 {
		return nil
	}
	level := make([]taskwire.Delegation, width)
	for i := range level {
		level[i] = taskwire.Delegation{Agent: "a", Receipt: receipt, Delegations: grow(width, depth-1, receipt)}
	}
	return level
}

func measure(level []taskwire.Delegation) (count, depth int, cut bool) {
	for _, d := range level {
		n, below, cutBelow := measure(d.Delegations)
		count, depth, cut = count+1+n, max(depth, below+1), cut || d.Cut || cutBelow
	}
	return count, depth, cut
}

func TestTreeKeepsToItsLimitsAndSaysSo(t *testing.T) {
	for name, c := range map[string]struct {
		tree                   []taskwire.Delegation
		maxBytes, count, depth int
		cutAtTop, cutBelow     bool
	}{
		"small":   {grow(2, 3, ""), 1 << 20, 14, 3, false, false},
		"wide":    {grow(300, 1, ""), 1 << 20, 256, 1, true, false},
		"deep":    {grow(1, 30, ""), 1 << 20, 10, 10, false, true},
		"bushy":   {grow(20, 3, ""), 1 << 20, 256, 2, false, true},
		"escaped": {grow(2, 2, strings.Repeat("\x00", 100)), 2100, 3, 2, false, true},
		"no room": {grow(1, 1, ""), 2, 0, 0, true, false},
	} {
		before, _, _ := measure(c.tree)
		bounded, _ := taskwire.Tree{Delegations: c.tree}.Within(c.maxBytes)
		metadata := bounded.Into(nil)
		read := taskwire.TreeOf(metadata)
		count, depth, cut := measure(read.Delegations)
		if size := len(metadata[taskwire.KeyDelegations]); count != c.count || depth != c.depth || cut != c.cutBelow || read.Cut != c.cutAtTop || size > c.maxBytes {
			t.Errorf("%s: %d entries, %d levels, %d bytes, cut at the top %t and below %t", name, count, depth, size, read.Cut, cut)
		}
		if after, _, cut := measure(c.tree); after != before || cut {
			t.Errorf("%s: the original changed", name)
		}
	}
}

func TestUnreadableTreeCountsAsCut(t *testing.T) {
	for _, raw := range []string{`7`, `[{"agent":7}]`, `[{"agent":"` + strings.Repeat("a", taskwire.MaxDelegationBytes) + `"}]`} {
		if tree := taskwire.TreeOf(a2a.Metadata{taskwire.KeyDelegations: json.RawMessage(raw)}); !tree.Cut || tree.Delegations != nil {
			t.Errorf("%.20s gave %d entries, cut %t", raw, len(tree.Delegations), tree.Cut)
		}
	}
}
