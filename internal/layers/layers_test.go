// Package layers_test holds the project to its order of imports.
package layers_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/trustmesh/trustmesh/"

// order lists the public folders. Each may use only those before it, whether
// directly or through internal/.
var order = []string{"broker", "a2a", "trustcard", "registry", "identity", "acl", "agent", "iam", "gateway", "bridge"}

// last are the folders that may use everything.
var last = []string{"cmd", "testenv", "examples"}

func dependencies(t *testing.T, patterns ...string) map[string][]string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "go", append([]string{"list", "-f", `{{.ImportPath}} {{join .Deps " "}}`}, patterns...)...).Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	all := map[string][]string{}
	for line := range strings.Lines(string(out)) {
		fields := strings.Fields(line)
		all[fields[0]] = fields[1:]
	}
	return all
}

func folder(importPath string) string {
	rest, ours := strings.CutPrefix(importPath, module)
	if !ours {
		return ""
	}
	top, _, _ := strings.Cut(rest, "/")
	return top
}

func row(folder string) int {
	if slices.Contains(last, folder) {
		return len(order)
	}
	return slices.Index(order, folder)
}

func TestPackagesImportOnlyFromEarlierRows(t *testing.T) {
	all := dependencies(t, module+"...")
	if !slices.Contains(all[module+"agent"], module+"identity") {
		t.Fatal("go list did not report that agent uses identity, so this test would prove nothing")
	}
	for pkg, deps := range all {
		own := folder(pkg)
		if own == "internal" {
			continue
		}
		if row(own) < 0 {
			t.Errorf("%s is in a new top-level folder: make it a subpackage", pkg)
		}
		for _, dep := range deps {
			if row(folder(dep)) > row(own) {
				t.Errorf("%s depends on %s, which comes after it", pkg, dep)
			}
		}
	}
}

func TestAnAgentLinksNoServerOrDatabase(t *testing.T) {
	for pkg, deps := range dependencies(t, module+"agent", module+"broker/nats", module+"broker/mqtt") {
		for _, dep := range deps {
			for _, heavy := range []string{"nats-server", "libp2p", "sqlite", "pgx", "database/sql"} {
				if strings.Contains(dep, heavy) && dep != "database/sql/driver" {
					t.Errorf("%s links %s", pkg, dep)
				}
			}
		}
	}
}
