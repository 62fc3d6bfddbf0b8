package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

func TestRevokeListAndLift(t *testing.T) {
	s := newSite(t)
	s.serve("up")
	revoke := func(args ...string) *proctest.Process {
		return s.command(proctest.Command{
			Args: append(append([]string{"revoke"}, args...), "--gateway", s.gateway), Env: []string{"TRUSTMESH_API_KEY=" + s.secret("admin-api-key")},
		})
	}
	prints := func(p *proctest.Process, pattern string) {
		t.Helper()
		if out := p.Output(); !regexp.MustCompile(pattern).MatchString(out) {
			t.Errorf("it printed %q, want %s", out, pattern)
		}
	}
	message := s.delegation()
	prints(revoke("component", "planner"), `^revoked the component "planner" until lifted\n$`)
	if err := s.checkChain(t.Context(), s.gateway, "web"); err == nil || !strings.Contains(err.Error(), "revoked") {
		t.Errorf("a task for a revoked agent gave %v", err)
	}
	prints(revoke("user", "ada", "--idp", "corp", "--json"), `"idp": "corp"`)
	prints(revoke("list"), `(?m)^component +planner +- +\S+Z +lifted\nuser +ada +corp +\S+Z +\S+Z$`)
	prints(revoke("component", "planner", "--lift"), `^lifted`)
	brokertest.Until(t, "the agent serves again", func() bool { return s.checkChain(t.Context(), s.gateway, "web") == nil })

	token := message.Properties["userIdentityJWT"]
	inspect := func() *proctest.Process {
		return s.command(proctest.Command{Args: []string{"token", "inspect"}, Stdin: token})
	}
	before := inspect()
	prints(before, `passed +not revoked`)
	revoke("task", regexp.MustCompile(`"task_id": "(.+)"`).FindStringSubmatch(before.Stdout())[1]).Output()
	wantFailure(t, inspect(), exitFailed, "an agent would refuse it: revoked")

	wantFailure(t, revoke("component", "iam"), exitFailed, "signs the revocation list")
	wantFailure(t, revoke("key", "key-1"), exitFailed, "thumbprint")
	wantFailure(t, revoke("task", "unknown", "--lift"), exitFailed, "no entry")
	wantFailure(t, revoke("task", "t1", "--idp", "corp"), exitUsage, "--idp")
}
