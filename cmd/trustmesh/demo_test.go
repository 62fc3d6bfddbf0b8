package main

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/proctest"
)

func TestDemoEndsByItself(t *testing.T) {
	t.Parallel()
	demo := proctest.Run(t, proctest.Command{Path: proctest.Trustmesh(t), Args: []string{"demo"}, Dir: t.TempDir()})
	if out := demo.Output(); strings.Count(out, "refused by") != 8 || !strings.Contains(out, "planner → whoami") {
		t.Error("it did not show the chain and six refusals")
	}
}

func TestDemoKeepsAMeshThatItsOwnCommandsReach(t *testing.T) {
	t.Parallel()
	scratch := t.TempDir() + "/my files"
	if err := os.Mkdir(scratch, 0o700); err != nil {
		t.Fatal(err)
	}
	binary := proctest.Trustmesh(t)
	demo := proctest.Start(t, proctest.Command{Path: binary, Args: []string{"demo", "--keep"}, Env: []string{"TMPDIR=" + scratch}})
	demo.Line("All 8 forgeries were refused.")
	demo.Line("  trustmesh cards")
	link := regexp.MustCompile(`(http://\S+)/#key=(\S+)`).FindStringSubmatch(demo.Stdout())
	if link == nil {
		t.Fatal("it printed no link to the console")
	}
	proctest.Run(t, proctest.Command{
		Path: binary, Args: []string{"send", "--gateway", link[1], "--agent", "echo", "hi"}, Env: []string{"TRUSTMESH_API_KEY=" + link[2]},
	}).Output()
	_, advice, _ := strings.Cut(demo.Stdout(), "Try:")
	script := `set -e; trustmesh() { "$BINARY" "$@"; }` + advice
	out := proctest.Run(t, proctest.Command{Path: "sh", Args: []string{"-c", script}, Env: []string{"BINARY=" + binary}}).Output()
	if !regexp.MustCompile(`(?s)"chain":\["planner"\].*gateway +web`).MatchString(out) {
		t.Errorf("the commands printed %s", out)
	}
	stop(demo)
	if left, err := os.ReadDir(scratch); err != nil || len(left) > 0 || demo.Stderr() != "" {
		t.Errorf("the demo left %v (%v) or logged something", left, err)
	}
}
