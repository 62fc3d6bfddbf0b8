package authority_test

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

const releasedCommit = "67777e7f531e69ab58d0c407a8921cf755978c9a"

// An agent's name lists the versions that its tasks pass through.
const mixedMesh = `components:
  - {type: gateway, id: web, listen: "127.0.0.1:0", binding: %t} # gateway
  - {type: iam, id: iam} # services
  - {type: hub, id: hub} # services
  - {type: node, id: tools, groups: [data], config_file: node.yaml} # services
  - {type: agent, id: old, upstream: BACKEND, calls: [hub]} # old
  - {type: agent, id: new, upstream: BACKEND, calls: [hub]} # new
  - {type: agent, id: old-new, builtin: relay, calls: [new]} # old
  - {type: agent, id: new-old, builtin: relay, calls: [old]} # new
  - {type: agent, id: new-old-new, builtin: relay, calls: [old-new]} # new
  - {type: agent, id: old-new-old, builtin: relay, calls: [new-old]} # old
  - {type: agent, id: strict, upstream: BACKEND, calls: [new], require_scopes: ["agent:new:delegate"]} # old
  - {type: agent, id: new-strict, builtin: relay, calls: [strict]} # new
  - {type: agent, id: both, upstream: BACKEND} # both
  - {type: agent, id: new-both, builtin: relay, calls: [both]} # new
  - {type: agent, id: borrower, external: true, calls: [old]}
`

// buildReleased builds the released commit from this clone's history. Go's build cache makes that quick after once.
func buildReleased(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	run := func(in, problem string, args ...string) {
		cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
		cmd.Dir = in
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("the released commit %s %s: %v\n%s", releasedCommit, problem, err, output)
		}
	}
	run("../..", "is not in this clone, so run `git fetch --unshallow`", "git", "cat-file", "-e", releasedCommit)
	run("../..", "cannot be read", "git", "archive", "--output", filepath.Join(dir, "source.tar"), releasedCommit)
	run(dir, "cannot be unpacked", "tar", "-xf", "source.tar")
	run(dir, "does not build", "go", "build", "-trimpath", "-buildvcs=false", "-o", "released", "./cmd/trustmesh")
	return filepath.Join(dir, "released")
}

func TestBesideTheReleasedVersion(t *testing.T) {
	released, current := buildReleased(t), proctest.Trustmesh(t)
	for _, c := range []struct {
		name, gateway, services string
		binding                 bool
	}{
		{"new gateway and services", current, current, true},
		{"new gateway and released services", current, released, true},
		{"released gateway and new services", released, current, true},
		{"released gateway and services", released, released, true},
		{"new gateway in base form", current, current, false},
		{"released gateway in base form", released, released, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			m := newMesh(t, nats, released, fmt.Sprintf(mixedMesh, c.binding))
			m.upWith(c.services, "services")
			m.upWith(released, "old")
			m.upWith(current, "new")
			m.upWith(released, "both")
			m.upWith(current, "both")
			m.upWith(c.gateway, "gateway")

			for _, id := range []string{
				"old", "new", "new-old-new", "old-new-old", "strict", "new-strict", "both", "new-both",
			} {
				m.run(id, func(m *mesh) { wantAllToWork(m.admin(id)) })
			}
			m.run("both replicas get tasks", func(m *mesh) { wantBothReplicasUsed(m.admin("both")) })
			m.run("both replicas get sub-tasks", func(m *mesh) { wantBothReplicasUsed(m.admin("new-both")) })
			if !c.binding { // A base-form token gets no tools, and takes no hops.
				return
			}
			m.run("tools for a released agent", func(m *mesh) { wantTools(m.admin("new-old")) })
			m.run("tools for a new agent", func(m *mesh) { wantTools(m.admin("old-new")) })
			if c.gateway == current {
				m.run("a released agent refuses a hop on a control token", releasedAgentRefusesControlToken)
			}
		})
	}
}

// wantAllToWork tries a task, a question with its answer, and a cancel of a running and of a waiting task.
func wantAllToWork(c client) {
	if user := c.wantServed().user; user != "admin" {
		c.t.Errorf("the task ran as %q", user)
	}

	question, text := c.send(unique("ask")), unique("quick")
	c.wantState(question, a2a.StateInputRequired, "")
	answer := a2ahttp.NewSend(a2a.SendMessage, text)
	answer.Message.TaskID = question.ID
	c.wantAnswer(c.must(answer), text)

	id, running := c.hold()
	c.cancel(id)
	brokertest.Next(c.t, running.stopped)

	text = unique("ask")
	c.cancel(c.send(text).ID)
	brokertest.Next(c.t, c.awaitWork(text).stopped)
}

func wantBothReplicasUsed(c client) {
	used := map[string]bool{}
	brokertest.Until(c.t, "each replica has run a task", func() bool {
		used[c.wantServed().replica] = true
		return len(used) == 2
	})
}

func wantTools(c client) {
	id, running := c.hold()
	c.awaitTool(running)
	running.finish()
	c.wantState(c.awaitEnd(id), a2a.StateCompleted, "")
}

func releasedAgentRefusesControlToken(m *mesh) {
	r, admin := m.rogue("borrower"), m.admin("borrower")
	id, request := r.take(admin)
	m.want(served, r.delegation(request, "old"))
	admin.cancel(id)
	m.want(identity.MissingScope, r.delegation(r.next(a2a.CancelTask), "old"))
}
