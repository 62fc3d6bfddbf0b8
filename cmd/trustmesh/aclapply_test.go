package main

import (
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/semptest"
)

func TestApplyChangesOnlyWithYesAndOnlyOnce(t *testing.T) {
	s, semp := newSite(t), semptest.Start(t)
	apply := func(args ...string) *proctest.Process {
		return s.command(proctest.Command{
			Args: append([]string{"acl", "apply", "--semp-url", semp.URL}, args...),
			Env:  []string{"TRUSTMESH_SEMP_USERNAME=" + semptest.Username, "TRUSTMESH_SEMP_PASSWORD=" + semptest.Password},
		})
	}
	if out := apply().Output(); !strings.Contains(out, "plan: create client username web") || semp.Writes() > 0 {
		t.Fatalf("%d writes without --yes:\n%s", semp.Writes(), out)
	}
	semp.FailAfter(5)
	failed := apply("--yes")
	wantFailure(t, failed, 1, "Run it again")
	if n := strings.Count(failed.Stdout(), "done: "); n != 5 {
		t.Errorf("%d steps are reported done, want 5", n)
	}
	out, password := apply("--yes").Output(), s.secret("web/broker-password")
	if semp.Objects()["clientUsernames/web"]["password"] != password || strings.Contains(out, password) {
		t.Error("the password did not reach the broker, or reached the output")
	}
	writes := semp.Writes()
	if out := apply("--yes").Output(); out != "Nothing to change.\n" || semp.Writes() != writes {
		t.Errorf("a second run said %q", out)
	}
}
