package monitoring_test

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/allowall"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/advice"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/testenv"
)

type refusal struct {
	Component, Instance, Reason, Detail, Meaning, Fix string
	TaskID                                            string `json:"task_id"`
	Count                                             int
}

func awaitRefusal(t *testing.T, m *testenv.Mesh, component, reason, detail string) (found refusal) {
	t.Helper()
	brokertest.Until(t, component+" has refused with "+reason, func() bool {
		text := ok(t, http.MethodGet, m.GatewayURL+"/api/v1/platform/refusals", m.APIKey, "")
		if strings.Contains(text, "private") || strings.Contains(text, "eyJ") {
			t.Fatalf("the list holds a text or a token: %s", text)
		}
		return slices.ContainsFunc(decode[struct{ Refusals []refusal }](t, text).Refusals, func(r refusal) bool {
			found = r
			return r.Component == component && r.Reason == reason
		})
	})
	if a := advice.For(reason); found.Meaning != a.Meaning || found.Fix != a.Fix || found.Count < 1 || found.Instance == "" || !strings.Contains(found.Detail, detail) {
		t.Errorf("got %+v", found)
	}
	return found
}

func TestEveryGatewayListsWhatWasRefused(t *testing.T) {
	t.Parallel()
	running := make(chan struct{})
	m := testenv.Start(t, testenv.Config{
		MeshFile: meshHead + `  - {type: agent, id: vault, builtin: echo, require_scopes: ["vault:open"]}
  - {type: agent, id: slow, external: true}
  - {type: gateway, id: second, listen: "127.0.0.1:0"}`,
		Agents: []testenv.Agent{{ID: "slow", Handler: func(ctx context.Context, _ *agent.Task) error {
			close(running)
			<-ctx.Done()
			return ctx.Err()
		}}},
	})
	if got := ok(t, http.MethodGet, m.GatewayURL+"/api/v1/platform/refusals", m.APIKey, ""); strings.TrimSpace(got) != `{"refusals":[]}` {
		t.Errorf("a new mesh has %s", got)
	}
	id, key := newReader(t, m)
	task := brokertest.Must(m.SendAs(t.Context(), key, "vault", "private words"))
	second := *m
	second.GatewayURL = m.GatewayURLs[1]
	for _, at := range []*testenv.Mesh{m, &second} {
		if got := awaitRefusal(t, at, "vault", "missing_scope", "vault:open"); got.TaskID != task.ID {
			t.Errorf("got %+v for the task %s", got, task.ID)
		}
	}
	awaitSum(t, m.MonitorURL("web"), 1, "reported_refusals_total", `"missing_scope"`)

	do(t, http.MethodGet, m.GatewayURL+"/metrics", key, "")
	awaitRefusal(t, m, "web", "access_denied", "metrics:read")
	do(t, http.MethodGet, m.GatewayURL+"/metrics", "private-guess", "")
	awaitRefusal(t, m, "web", "auth_failure", "")

	ended := make(chan int)
	go func() {
		status, _ := do(t, http.MethodPost, plainCall(m, "slow"), key, `{"question":"private words"}`)
		ended <- status
	}()
	brokertest.Next(t, running)
	ok(t, http.MethodPost, m.GatewayURL+"/api/v1/platform/revocations", m.APIKey, `{"kind":"user","name":"`+id+`"}`)
	awaitRefusal(t, m, "slow", "revoked", id)
	<-ended
}

// forgetful takes any credential as a user's name, allows all, and knows nothing of revocation.
type forgetful struct{ iam.Regime }

func (forgetful) Authenticate(_ context.Context, credential string) (iam.Identity, error) {
	return iam.Identity{Handle: credential, PrincipalID: credential, Workspace: "default", Source: "test"}, nil
}

func (forgetful) AuthoriseMany(_ context.Context, _ iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	return slices.Repeat([]iam.Decision{{Allow: true}}, len(checks)), nil
}

func (forgetful) Attest(_ context.Context, who iam.Identity, _ []iam.Resource) (identity.Claims, error) {
	return identity.Claims{Subject: who.Handle, IdP: "test", AuthTime: time.Unix(1, 0), Scopes: []string{"*"}}, nil
}

func TestAGatewayNamesAUserWhomTheListRefuses(t *testing.T) {
	t.Parallel()
	m := testenv.Start(t, testenv.Config{MeshFile: meshHead, Regime: forgetful{allowall.New()}})
	m.APIKey = "operator"
	ok(t, http.MethodPost, m.GatewayURL+"/api/v1/platform/revocations", m.APIKey, `{"kind":"user","name":"ada"}`)
	if status, _ := do(t, http.MethodPost, plainCall(m, "echo"), "ada", `{"question":"private"}`); status != http.StatusUnauthorized {
		t.Errorf("got %d", status)
	}
	awaitRefusal(t, m, "web", "revoked", `"ada"`)
	awaitSum(t, m.MonitorURL("web"), 1, "verifications_total", `"revoked"`)
}
