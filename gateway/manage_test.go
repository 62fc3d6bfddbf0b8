package gateway_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/gateway"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

// witness denies everything, and reports the parameters of each check.
type witness struct {
	regime
	seen chan string
}

func (r *witness) Authorise(_ context.Context, _ iam.Identity, check iam.Check) (iam.Decision, error) {
	if check.Capability != iam.CapKeysSelf {
		r.seen <- fmt.Sprint(check.Parameters)
	}
	return iam.Decision{}, nil
}

func TestACheckSeesOnlyWhatTheOperationActsOn(t *testing.T) {
	w, r := start(t, ""), &witness{seen: make(chan string, 1)}
	w.serve(gateway.Config{Regime: r})
	for _, c := range [][2]string{
		{`"create-user","user":{"username":"a"},"workspace_record":{"id":"sandbox"}`, "operation:create-user workspace:default"},
		{`"create-user","user":{"username":"a"},"workspace":"east","user_id":"me"`, "operation:create-user workspace:east"},
		{`"delete-user","user_id":"a","key_id":"k","workspace_record":{"id":"sandbox"}`, "operation:delete-user user_id:a"},
		{`"list-users","user_id":"me"`, "operation:list-users"},
		{`"list-workspaces","workspace":"sandbox"`, "operation:list-workspaces"},
		{`"get-workspace","workspace_record":{"id":"east"}`, "operation:get-workspace workspace:east"},
		{`"revoke-api-key","key_id":"k","user_id":"me"`, "key_id:k operation:revoke-api-key"},
		{`"create-api-key","key":{"user_id":"a"}`, "operation:create-api-key user_id:a"},
		{`"revoke","kind":"user","name":"a","user_id":"me","workspace":"sandbox"`, "operation:revoke"},
		{`"revoke","kind":"user","name":"a","lift":true`, "operation:lift-revocation"},
	} {
		w.expect(iamPath, owner, `{"operation":`+c[0]+`}`, 403)
		if got := brokertest.Next(t, r.seen); got != "map["+c[1]+"]" {
			t.Errorf("%s was checked as %s", c[0], got)
		}
	}
}

func TestTheAuditTrailNamesTheRealTargetAndNoKey(t *testing.T) {
	w := startWith(t, nil, "")
	key := w.addReader("clerk")
	w.expect(plainEcho, key, `{"question":"hi","workspace":"vault"}`, 403)
	w.expect("/api/v1/tasks", w.APIKey, `{"operation":"list"}`, 200)
	for _, kind := range []string{"token", "task", "user", "component"} {
		w.expect(revocationsPath, w.APIKey, `{"kind":"`+kind+`","name":"`+key+`"}`, 400, "credential itself")
	}
	w.expect(iamPath, w.APIKey, `{"operation":"revoke-api-key","key_id":"`+key+`"}`, 404)
	w.expect(iamPath, w.APIKey, `{"operation":"delete-user","user_id":"clerk","key_id":"decoy"}`, 200)

	trail := w.do("GET", "/api/v1/platform/audit?format=jsonl", w.APIKey, "").body
	var events strings.Builder
	for line := range strings.Lines(trail) {
		e := read[audit.Event](t, line)
		fmt.Fprintln(&events, e.Operation, e.Outcome, e.Capabilities, e.Target)
	}
	for _, want := range []string{"flow-service:agent denied [agent]", "tasks:list allowed [tasks:all]", "delete-user done [] clerk", "revoke failed [] (a credential)"} {
		if !strings.Contains(events.String(), want) {
			t.Errorf("the trail lacks %q:\n%s", want, &events)
		}
	}
	if strings.Contains(trail, key) {
		t.Error("the trail holds the API key")
	}
}
