package console_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

const (
	policyFile = `version: v1alpha1
roles:
  clerk: {allowed_targets: ["group:finance"], allowed_services: ["inference://invoices"]}
bindings:
  - {user: clerk, role: clerk}
  - {user: admin, role: clerk}
`
	nodeFile = `version: v1alpha1
services:
  - {type: inference, name: invoices, target_url: %[1]q}
  - {type: inference, name: payroll, target_url: %[1]q}
`
)

// bridged returns a hub and a node for the mesh file, and a handler that asks the
// node once for what the user may not have and twice for what they may.
func bridged(t *testing.T) (agent.Handler, string) {
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "Invoice 1042 is due.") }))
	t.Cleanup(backend.Close)
	client := brokertest.Must(bridge.NewClient(bridge.Config{}))
	t.Cleanup(func() { _ = client.Close() })
	write := func(text string) string {
		path := filepath.Join(t.TempDir(), "file.yaml")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	components := fmt.Sprintf("  - {type: hub, id: hub, policy_file: %q}\n  - {type: node, id: tools, groups: [finance], config_file: %q}\n",
		write(policyFile), write(fmt.Sprintf(nodeFile, backend.URL)))
	return func(ctx context.Context, task *agent.Task) error {
		get := func(name string) ([]byte, error) {
			response, err := client.HTTP(task).Do(brokertest.Must(http.NewRequestWithContext(ctx, http.MethodGet, "inference://"+name+"/", nil)))
			if err != nil {
				return nil, err
			}
			defer func() { _ = response.Body.Close() }()
			return io.ReadAll(response.Body)
		}
		invoice, err := get("invoices")
		if err != nil {
			return err
		}
		_, _ = get("payroll") // The picture shows how these two went.
		_, _ = get("invoices")
		return task.Reply(string(invoice))
	}, components
}
