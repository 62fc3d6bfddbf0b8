package formats_test

import (
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/fixtures"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

var clerk = identity.Claims{
	Subject: "u-17", IdP: "https://login.example.org", Name: "Zoë Clerk", Email: "payables@example.org", Roles: []string{"clerk"},
	Groups: []string{"finance"}, Scopes: []string{"agent:planner:delegate"}, Workspace: "default", AuthTime: written.Add(-time.Hour),
}

func TestTaskStore(t *testing.T) {
	store[*taskstore.Store]{
		format: "tasks", versionTable: "task_store_version",
		open: func(t *testing.T, location string) (*taskstore.Store, error) {
			return taskstore.Open(t.Context(), location, namespace)
		},
		check: func(t *testing.T, s *taskstore.Store, _ fixtures.Fixture, _ string) {
			checkFinishedTask(t, s)
			checkRunningTask(t, s)
			want(t, "the replicas' keys", must(s.SharedKeys(t.Context(), "web")), [][]byte{{4, 1, 254}})
		},
	}.test(t)
}

func checkFinishedTask(t *testing.T, s *taskstore.Store) {
	r, trace := must(s.Get(t.Context(), "task-done")), a2a.Metadata{"trace": json.RawMessage(`{"n":1}`)}
	want(t, "the record", []any{r.ID, r.ContextID, r.Agent, r.Workspace, r.Created, r.Runner, string(r.SignedReply)},
		[]any{"task-done", "context-1", "planner", "default", written, "", `{"signed": "as is"}`})
	want(t, "the turn", r.Turn, taskstore.Turn{
		User: clerk, Started: written, Gateway: "web", Key: "kid-1", Instance: "instance-1", Metadata: trace, OutputModes: []string{"text/plain"},
	})
	want(t, "the status", r.Status, a2a.Status{
		State: a2a.StateCompleted, Time: written.Add(time.Second), Message: &a2a.Message{ID: "message-2", Role: a2a.RoleAgent, Parts: []a2a.Part{a2a.Text("done")}},
	})
	want(t, "the history", r.History, []a2a.Message{{
		ID: "message-1", TaskID: "task-done", ContextID: "context-1", Role: a2a.RoleUser, Parts: []a2a.Part{a2a.Text("last invoice, für März")},
		ReferenceTaskIDs: []string{"task-before"}, Extensions: []string{"urn:example:x"}, Metadata: trace,
	}})
	want(t, "the artifacts", r.Artifacts, []a2a.Artifact{{ID: "artifact-1", Name: "invoice", Description: "The last one", Metadata: trace, Parts: []a2a.Part{
		a2a.Text("42 €"), a2a.File("a.bin", "application/octet-stream", []byte{0, 255}), a2a.Data(json.RawMessage(`{"total":42}`)),
		{Kind: a2a.URLPart, URL: "https://files.example.org/a"},
	}}})
	want(t, "the delegations", taskwire.TreeOf(r.Metadata).Delegations, []taskwire.Delegation{{
		Agent: "billing", TaskID: "task-sub", State: a2a.StateCompleted, Key: "kid-2", Scopes: []string{"agent:billing:delegate"}, Receipt: "a.b.c", Cut: true,
		Delegations: []taskwire.Delegation{{Kind: taskwire.ToNode, Agent: "tools", State: a2a.StateRejected, Reason: "node_refused", Service: "mcp://ledger", Calls: 2}},
	}})

	page := must(s.List(t.Context(), taskstore.Query{
		Workspace: "default", Agent: "planner", Owner: taskstore.OwnerOf(clerk),
		TaskQuery: a2a.TaskQuery{ContextID: "context-1", State: a2a.StateCompleted, UpdatedSince: written},
	}))
	if len(page.Records) != 1 || page.Records[0].ID != "task-done" {
		t.Errorf("its owner finds %d tasks", len(page.Records))
	}
	r.ID, r.Turn.User.Subject = "task-new", "stranger"
	if err := s.Create(t.Context(), &r); !errors.Is(err, taskstore.ErrNotFound) {
		t.Errorf("another user joined its context: %v", err)
	}
	r.Turn.User = clerk
	if err := s.Create(t.Context(), &r); err != nil {
		t.Errorf("its owner cannot continue its context: %v", err)
	}
}

func checkRunningTask(t *testing.T, s *taskstore.Store) {
	want(t, "the tasks to take over", must(s.Orphans(t.Context(), "runner-new")), []taskstore.Orphan{{ID: "task-running", Runner: "runner-gone"}})
	r, started := must(s.Get(t.Context(), "task-running")), written.Add(time.Minute)
	want(t, "the running task", []any{r.Agent, r.ContextID, r.Status, r.Turn}, []any{
		"billing", "context-2", a2a.Status{State: a2a.StateWorking, Time: started},
		taskstore.Turn{User: identity.Claims{Subject: "admin", IdP: "local"}, Started: started, Cancel: true},
	})
	r.Status.State, r.Runner = a2a.StateCanceled, ""
	if err := s.Update(t.Context(), &r); err != nil {
		t.Errorf("it cannot be ended: %v", err)
	}
}
