// Package monitoring_test watches a whole mesh as an operator would: by its
// probes, metrics, refusal reports and traces.
package monitoring_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const meshHead = `version: 1
namespace: test/watched
broker: {url: "embedded://127.0.0.1:0"}
agent: {drain_seconds: 1}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0", monitor_listen: "127.0.0.1:0"}
  - {type: iam, id: iam, monitor_listen: "127.0.0.1:0"}
  - {type: agent, id: echo, builtin: echo, monitor_listen: "127.0.0.1:0"}
`

var client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

// do takes headers as names and values in turn.
func do(t *testing.T, method, url, credential, body string, headers ...string) (int, string) {
	t.Helper()
	request := brokertest.Must(http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body)))
	if request.Header.Set("Content-Type", "application/json"); credential != "" {
		request.Header.Set("Authorization", "Bearer "+credential)
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer func() { _ = response.Body.Close() }()
	return response.StatusCode, string(brokertest.Must(io.ReadAll(response.Body)))
}

func ok(t *testing.T, method, url, credential, body string, headers ...string) string {
	t.Helper()
	status, text := do(t, method, url, credential, body, headers...)
	if status != http.StatusOK {
		t.Fatalf("%s %s gave %d %s", method, url, status, text)
	}
	return text
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatal(err)
	}
	return value
}

// newReader makes a user who may use agents and little else.
func newReader(t *testing.T, m *testenv.Mesh) (id, key string) {
	type answer struct {
		User struct{ ID string }
		Key  string `json:"api_key_plaintext"`
	}
	manage := func(body string) answer {
		return decode[answer](t, ok(t, http.MethodPost, m.GatewayURL+"/api/v1/iam", m.APIKey, body))
	}
	id = manage(`{"operation":"create-user","workspace":"default",
		"user":{"username":"ada","name":"Ada Private","email":"private@example.org","password":"correct horse battery staple","roles":["reader"]}}`).User.ID
	return id, manage(fmt.Sprintf(`{"operation":"create-api-key","key":{"user_id":%q,"name":"test"}}`, id)).Key
}

func plainCall(m *testenv.Mesh, agentID string) string {
	return m.GatewayURL + "/api/v1/flow/" + agentID + "/service/agent"
}
