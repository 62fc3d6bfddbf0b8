// Package manual_test keeps the documentation true.
package manual_test

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/internal/advice"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

const root = "../.."

var update = flag.Bool("update", false, "write the table of reasons in docs/troubleshooting.md")

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func read(path string) string { return string(brokertest.Must(os.ReadFile(path))) }

var (
	fenced      = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	inlineCode  = regexp.MustCompile("`[^`\n]*`")
	link        = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ +(.*)$`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors names a page's headings as GitHub does.
func anchors(page string) (all []string) {
	seen := map[string]int{}
	for _, match := range heading.FindAllStringSubmatch(fenced.ReplaceAllString(page, ""), -1) {
		name := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(link.ReplaceAllString(match[1], "")), ""), " ", "-")
		if seen[name]++; seen[name] > 1 {
			name = fmt.Sprintf("%s-%d", name, seen[name]-1)
		}
		all = append(all, name)
	}
	return all
}

func TestEveryRelativeLinkResolves(t *testing.T) {
	links := 0
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && slices.Contains([]string{".git", "node_modules", "dist"}, entry.Name()) {
			return fs.SkipDir
		}
		if err != nil || filepath.Ext(path) != ".md" {
			return err
		}
		for _, match := range link.FindAllStringSubmatch(inlineCode.ReplaceAllString(fenced.ReplaceAllString(read(path), ""), ""), -1) {
			file, anchor, _ := strings.Cut(match[1], "#")
			if strings.Contains(file, ":") {
				continue
			}
			target := path
			if links++; file != "" {
				target = filepath.Join(filepath.Dir(path), file)
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s links to %s, which does not exist", path, match[1])
			} else if anchor != "" && !slices.Contains(anchors(read(target)), anchor) {
				t.Errorf("%s links to %s, and that page has only %v", path, match[1], anchors(read(target)))
			}
		}
		return nil
	})
	if err != nil || links == 0 {
		t.Errorf("followed %d links: %v", links, err)
	}
}

func TestTheReadmeListsEveryPage(t *testing.T) {
	for _, page := range brokertest.Must(filepath.Glob(root + "/docs/*.md")) {
		if target := "(docs/" + filepath.Base(page) + ")"; !strings.Contains(read(root+"/README.md"), target) {
			t.Errorf("add a link %s to the README's table of pages", target)
		}
	}
}

func TestTroubleshootingGivesTheConsolesAdvice(t *testing.T) {
	const path, header = root + "/docs/troubleshooting.md", "| Reason | Meaning | Likely fix |\n|---|---|---|\n"
	code := regexp.MustCompile(`trustmesh (?:acl who-can|token inspect|revoke component|iam explain|policy explain|cards|doctor)|[a-z_.]*_[a-z_]+(?:\.enabled)?`)
	want, _, _ := strings.Cut(read(path), header)
	want += header
	for _, a := range advice.All() {
		want += fmt.Sprintf("| `%s` | %s | %s |\n", a.Reason, code.ReplaceAllString(a.Meaning, "`$0`"), code.ReplaceAllString(a.Fix, "`$0`"))
	}
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if read(path) != want {
		t.Error("docs/troubleshooting.md must end with the reasons of internal/advice: run `go test ./testenv/manual -run Troubleshooting -update`")
	}
}
