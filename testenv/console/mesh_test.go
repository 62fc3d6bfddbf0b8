// Package console_test has Chromium use the console of a real mesh.
package console_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	password = "correct horse battery"
	markup   = `<img src=x onerror="document.title='taken'"><b>bold</b>`

	meshFile = `version: 1
namespace: acme/prod
broker: {url: "embedded://127.0.0.1:0"}
agent: {drain_seconds: 1}
%s
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
  - {type: agent, id: planner, external: true, calls: [billing, payments], description: Settles invoices with the help of other agents.}
  - {type: agent, id: billing, external: true, calls: [ledger%s]}
  - {type: agent, id: ledger, builtin: echo}
  - {type: agent, id: payments, builtin: echo, require_scopes: ["payments:send"]}
  - {type: agent, id: writer, external: true}
  - {type: agent, id: shout, builtin: echo, description: %q}
  - {type: agent, id: archive, external: true, workspace: vault}
`
)

type mesh struct {
	*testenv.Mesh
	t *testing.T
	// The agent writer stops in mid-answer until it takes from release.
	release chan struct{}
}

// extras go into the mesh file.
type extras struct {
	settings, components string
	// withNode has billing use a node, through a hub, in place of the ledger.
	withNode bool
}

func start(t *testing.T, x extras) *mesh {
	t.Parallel()
	billing, hub, scopes := agent.Handler(bill), "", []string{identity.DelegateScope("billing"), identity.DelegateScope("ledger")}
	if x.withNode {
		billing, x.components = bridged(t)
		hub, scopes = ", hub", nil // A narrowed task has no tools.
	}
	m := &mesh{t: t, release: make(chan struct{})}
	m.Mesh = testenv.Start(t, testenv.Config{MeshFile: fmt.Sprintf(meshFile, x.settings, hub, markup) + x.components, Agents: []testenv.Agent{
		{ID: "planner", Handler: plan(scopes)}, {ID: "billing", Handler: billing}, {ID: "writer", Handler: m.write},
	}})
	return m
}

// plan has billing find an invoice, and then fails to pay it.
func plan(billingScopes []string) agent.Handler {
	return func(ctx context.Context, task *agent.Task) error {
		message := a2a.Message{Parts: task.Message().Parts}
		invoice, err := task.Call(ctx, agent.Call{Agent: "billing", Message: message, Scopes: billingScopes})
		if err != nil {
			return err
		}
		if _, err := task.Call(ctx, agent.Call{Agent: "payments", Message: message, Scopes: []string{identity.DelegateScope("payments")}}); err == nil {
			return errors.New("payments took the task without its scope")
		}
		return task.Reply(invoice.Text() + " You may not pay it yourself.")
	}
}

func bill(ctx context.Context, task *agent.Task) error {
	entry, err := task.Delegate(ctx, "ledger", a2a.Text("Invoice 1042 is due."))
	if err != nil {
		return err
	}
	return task.Reply(entry.Text())
}

func (m *mesh) write(ctx context.Context, task *agent.Task) error {
	if len(task.History()) == 0 {
		return task.AskForInput("To whom?")
	}
	if err := task.Stream("Dear " + task.Text()); err != nil {
		return err
	}
	select {
	case <-m.release:
		return task.Reply(", thank you.")
	case <-ctx.Done():
		return ctx.Err()
	}
}

// post returns the status and the body.
func (m *mesh) post(credential, path, body string) (int, []byte) {
	request := brokertest.Must(http.NewRequestWithContext(m.t.Context(), http.MethodPost, m.GatewayURL+path, strings.NewReader(body)))
	request.Header.Set("Authorization", "Bearer "+credential)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		m.t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	return response.StatusCode, brokertest.Must(io.ReadAll(response.Body))
}

// addUser returns the new user's API key.
func (m *mesh) addUser(username, name, role string) string {
	m.t.Helper()
	var answer struct {
		Key string `json:"api_key_plaintext"`
	}
	for _, request := range []string{
		fmt.Sprintf(`{"operation":"create-user","user":{"username":%q,"name":%q,"email":"%[1]s@example.org","password":%[3]q,"roles":[%q]}}`, username, name, password, role),
		fmt.Sprintf(`{"operation":"create-api-key","key":{"user_id":%q,"name":%q}}`, username, name),
	} {
		if status, body := m.post(m.APIKey, "/api/v1/iam", request); status != http.StatusOK || json.Unmarshal(body, &answer) != nil {
			m.t.Fatalf("%d %s", status, body)
		}
	}
	return answer.Key
}

func (m *mesh) link() string { return m.GatewayURL + "/#key=" + m.APIKey }
