package formats_test

import (
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/fixtures"
)

func TestAuditTrail(t *testing.T) {
	store[*audit.Trail]{
		format: "audit", versionTable: "audit_version", check: checkTrail,
		open: func(t *testing.T, location string) (*audit.Trail, error) {
			return audit.Open(t.Context(), audit.Config{Database: location, Namespace: namespace, Now: later, Logger: zap.NewNop()})
		},
	}.test(t)
}

func checkTrail(t *testing.T, trail *audit.Trail, _ fixtures.Fixture, _ string) {
	all := []audit.Event{{
		ID: "ZH6ONWKM2PB6GHHL", Kind: audit.SignIn, Operation: "login", Outcome: audit.Failed, RequestID: "request-1", Remote: "192.0.2.1", Detail: "wrong password",
	}, {
		ID: "KGY7P5J3OYLTEOSH", Kind: audit.Decision, Operation: "flow-service:agent", Outcome: audit.Allowed, RequestID: "request-2", TaskID: "task-done",
		Remote: "192.0.2.1", User: "zoë", IdP: "local", Principal: "zoë", Source: "jwt", TokenID: "login-1", Capabilities: []string{"agent"}, Workspace: "default", Agent: "planner",
	}, {
		ID: "UQGLXJVQ3JFD3V43", Kind: audit.Management, Operation: "create-user", Outcome: audit.Denied, RequestID: "request-3", User: "zoë", Target: "clerk",
	}, {
		ID: "GBQJSSL44JCNIEED", Kind: audit.Revocation, Operation: "revoke", Outcome: audit.Done, RequestID: "request-4", User: "admin", Target: "zoë",
	}}
	for i := range all {
		all[i].Gateway, all[i].Time = "web", written.Add(time.Duration(i)*time.Microsecond)
	}
	search := func(q audit.Query) (events []audit.Event) {
		q.OldestFirst = true
		for _, event := range must(trail.Search(t.Context(), q)).Events {
			events = append(events, decoded[audit.Event](event))
		}
		return events
	}
	want(t, "all events", search(audit.Query{}), all)
	want(t, "by user", search(audit.Query{User: "zoë"}), all[1:])
	want(t, "by task", search(audit.Query{Task: "task-done"}), all[1:2])
	want(t, "by request", search(audit.Query{Request: "request-3"}), all[2:3])
	want(t, "by kind", search(audit.Query{Kind: audit.SignIn}), all[:1])
	want(t, "by time", search(audit.Query{Since: all[1].Time, Until: all[3].Time}), all[1:3])
}
