// Package promised holds what programs may rely on to a list that only grows.
package promised

import (
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
)

var add = flag.Bool("promise", false, "add what is new to the list of what is promised")

// Check fails for each line of the file that have lacks, and for each that the
// file lacks. With -promise it adds those to the file; it never takes one out.
func Check(t *testing.T, path string, have []string) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	listed := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	for _, line := range without(listed, have) {
		t.Errorf("this is promised, and is gone or has changed: %s", line)
	}
	added := without(have, listed)
	if !*add {
		for _, line := range added {
			t.Errorf("this is new: hide it, or promise it for good by running this test with -promise: %s", line)
		}
		return
	}
	all := slices.Compact(slices.Sorted(slices.Values(append(listed, added...))))
	if err := os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o600); err != nil { //nolint:gosec // A test names its own file.
		t.Fatal(err)
	}
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}
