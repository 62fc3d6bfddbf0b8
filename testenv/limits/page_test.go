// Package limits_test tries every limit in docs/limits.md, floods a mesh from one
// login, and fills its disk. The product runs as a child without the race
// detector, so what it allocates can be told from what the test does.
package limits_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
)

func TestMain(m *testing.M) { callertest.Main(m) }

// Trials that need a package's insides are in that package.
func TestEveryDocumentedLimitHasATrial(t *testing.T) {
	var trials strings.Builder
	check(t, filepath.WalkDir(must(limittest.Root()), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && (entry.Name() == ".git" || entry.Name() == "node_modules") {
			return fs.SkipDir
		}
		if err == nil && strings.HasSuffix(path, "_test.go") {
			if source := string(must(os.ReadFile(path))); strings.Contains(source, "limittest.Run(") {
				trials.WriteString(source)
			}
		}
		return err
	}))
	rows := must(limittest.Rows())
	for what := range rows {
		if !strings.Contains(trials.String(), "What: "+strconv.Quote(what)) {
			t.Errorf("give the row %q of docs/limits.md a limittest.Limit", what)
		}
	}
	if len(rows) == 0 {
		t.Error("docs/limits.md has no table of limits")
	}
}

func TestNoOtherPageHasATableOfLimits(t *testing.T) {
	for _, page := range must(filepath.Glob("../../docs/*.md")) {
		if filepath.Base(page) != "limits.md" && strings.Contains(string(must(os.ReadFile(page))), "| What | Limit |") {
			t.Errorf("move the table of limits in %s to docs/limits.md, where each row is tried", page)
		}
	}
}
