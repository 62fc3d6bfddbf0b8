package authority_test

import (
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

const controlMesh = `components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"} # main
  - {type: iam, id: iam} # main
  - {type: hub, id: hub} # main
  - {type: agent, id: worker, upstream: BACKEND} # main
  - {type: agent, id: borrower, external: true, calls: [worker, hub]}
  - {type: agent, id: silent, external: true, calls: [worker, hub]}
  - {type: agent, id: busy, external: true}
  - {type: agent, id: stubborn, external: true}
`

func TestControlRequests(t *testing.T) {
	onEachBroker(t, controlMesh, func(m *mesh) {
		m.run("a cancel's token starts nothing", cancelTokenStartsNothing)
		m.run("a subscription's token starts nothing", subscribeTokenStartsNothing)
		m.run("a cancel answered with a working status", func(m *mesh) { cancelOverridesTheAgent(m, "busy", false) })
		m.run("a cancel answered with a working result", func(m *mesh) { cancelOverridesTheAgent(m, "stubborn", true) })
	})
}

func cancelTokenStartsNothing(m *mesh) {
	r := m.rogue("borrower")
	id, request := r.take(m.user(m.newReader("rita"), "borrower"))
	m.want(served, r.delegation(request, "worker"))

	m.admin("borrower").cancel(id)
	cancel := r.next(a2a.CancelTask)
	m.wantStripped(cancel, "rita")
	m.want(identity.ControlOnly, r.delegation(cancel, "worker"), r.exchange(cancel))
}

func subscribeTokenStartsNothing(m *mesh) {
	r := m.rogue("silent")
	_, request := r.take(m.admin("silent"))
	m.want(served, r.delegation(request, "worker"), r.exchange(request))

	subscribe := r.next(a2a.SubscribeToTask)
	m.wantStripped(subscribe, "admin")
	m.want(identity.ControlOnly, r.delegation(subscribe, "worker"), r.exchange(subscribe))
}

// wantStripped checks that a token names the task's owner, and gives an older verifier nothing to go by.
func (m *mesh) wantStripped(request kept, owner string) {
	m.t.Helper()
	user := request.User()
	if user.ID() != owner || len(user.Scopes())+len(user.Roles())+len(user.Groups()) > 0 {
		m.t.Errorf("the token is for %s with %v, %v and %v, want %s with nothing",
			user.ID(), user.Scopes(), user.Roles(), user.Groups(), owner)
	}
}

func cancelOverridesTheAgent(m *mesh, agentID string, final bool) {
	r, admin := m.rogue(agentID), m.admin(agentID)
	id, _ := r.take(admin)

	var task *a2a.Task
	began, done := time.Now(), make(chan error, 1)
	go func() {
		var err error
		task, err = admin.endpoint.Task(m.t.Context(), a2a.Request{Method: a2a.CancelTask, TaskID: id}, nil)
		done <- err
	}()
	cancel := r.next(a2a.CancelTask)
	brokertest.Until(m.t, "the cancel returns", func() bool {
		r.answer(cancel, a2a.StateWorking, final)
		return len(done) > 0
	})
	m.logTime("the cancel returned", began)
	if err := <-done; err != nil {
		m.t.Fatal(err)
	}
	if stored := admin.get(id); task.Status.State != a2a.StateCanceled || stored.Status.State != a2a.StateCanceled {
		m.t.Errorf("the cancel left the task %s, and it is now %s", task.Status.State, stored.Status.State)
	}
}
