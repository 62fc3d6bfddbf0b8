// Package testenv gives a Go test a whole mesh with one call: a broker with its
// ACLs on, an IAM service, a gateway and the test's agents, each on its own
// login and all on loopback. Start with [Start].
package testenv

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Config describes a mesh.
type Config struct {
	// Agents are the agents to run.
	Agents []Agent
	// MeshFile, if set, is the text of the mesh file; use port 0 in its addresses.
	// Agents then only gives handlers to agents that it marks external.
	MeshFile string
	// Regime replaces the IAM service's own, whose first user has [Mesh.APIKey].
	Regime iam.Regime
	// Regimes are those that an authorization_service of type custom can name.
	Regimes map[string]iam.Regime
	// Logger gets every component's log. The default discards.
	Logger *zap.Logger
}

// Agent is one agent. Without a handler it gets only a login: see [Mesh.Dial].
type Agent struct {
	ID      string
	Handler agent.Handler
	// Calls are the agents that it may delegate to.
	Calls []string
}

// Mesh is a running mesh. It stops when the test ends.
type Mesh struct {
	Namespace string
	BrokerURL string
	// GatewayURL is that of the first gateway.
	GatewayURL string
	// GatewayURLs are those of all gateways, in the mesh file's order.
	GatewayURLs []string
	// APIKey is the admin's.
	APIKey string
	// Dir holds the mesh file and its state folder, .trustmesh.
	Dir string

	running *launch.Mesh
}

// Start runs a mesh, and returns once it can take tasks.
func Start(tb testing.TB, cfg Config) *Mesh {
	tb.Helper()
	m, err := start(tb.Context(), tb.TempDir(), cfg)
	if err != nil {
		tb.Fatalf("start the mesh: %v", err)
	}
	tb.Cleanup(m.running.Stop)
	return m
}

func start(ctx context.Context, dir string, cfg Config) (m *Mesh, err error) {
	text, options := cfg.MeshFile, launch.Options{Logger: cfg.Logger, Regime: cfg.Regime, Regimes: cfg.Regimes, Handlers: map[string]agent.Handler{}}
	if text == "" {
		if text, err = meshFile(cfg.Agents); err != nil {
			return nil, err
		}
	}
	path := filepath.Join(dir, "trustmesh.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		return nil, err
	}
	file, err := meshfile.Load(path, "")
	if err != nil {
		return nil, err
	}
	for _, a := range cfg.Agents {
		if _, err := file.Find(a.ID); err != nil {
			return nil, err
		}
		options.Handlers[a.ID] = a.Handler
	}
	m = &Mesh{Namespace: file.Namespace.String(), Dir: dir}
	if m.APIKey, err = launch.AdminKey(file); err != nil {
		return nil, err
	}
	if m.running, err = launch.Up(ctx, file, options); err != nil {
		return nil, err
	}
	m.BrokerURL = m.running.File.Broker.DialURL()
	if m.GatewayURLs = m.running.GatewayURLs(); len(m.GatewayURLs) > 0 {
		m.GatewayURL = m.GatewayURLs[0]
	}
	return m, nil
}

func meshFile(agents []Agent) (string, error) {
	type entry struct {
		Type     string   `json:"type"`
		ID       string   `json:"id"`
		External bool     `json:"external"`
		Calls    []string `json:"calls"`
	}
	var text strings.Builder
	text.WriteString(`version: 1
namespace: test/mesh
broker: {url: "embedded://127.0.0.1:0"}
agent: {drain_seconds: 1}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
`)
	for _, a := range agents {
		line, err := strictjson.Marshal(entry{"agent", a.ID, true, a.Calls})
		if err != nil {
			return "", err
		}
		text.WriteString("  - " + string(line) + "\n")
	}
	return text.String(), nil
}

// Send has the admin send text to an agent through the gateway, and returns the
// task at the end of its turn. A task that failed is no error: see its status.
func (m *Mesh) Send(ctx context.Context, agentID, text string) (*a2a.Task, error) {
	return m.SendAs(ctx, m.APIKey, agentID, text)
}

// SendAs is [Mesh.Send] with another credential.
func (m *Mesh) SendAs(ctx context.Context, credential, agentID, text string) (*a2a.Task, error) {
	return a2ahttp.ForGateway(m.GatewayURL, agentID, credential).Task(ctx, a2ahttp.NewSend(a2a.SendMessage, text), nil)
}

// Dial logs in to the broker as a component. The connection ends with the test.
func (m *Mesh) Dial(tb testing.TB, id string) broker.Conn {
	tb.Helper()
	conn, err := launch.Dial(tb.Context(), m.running.File, m.component(tb, id), nil)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

// MonitorURL is where a component with a monitor_listen serves /healthz, /readyz and /metrics.
func (m *Mesh) MonitorURL(id string) string { return m.running.MonitorURL(id) }

// Password returns a component's broker password, for a program that the test starts.
func (m *Mesh) Password(tb testing.TB, id string) string {
	tb.Helper()
	password, err := launch.Password(m.running.File, m.component(tb, id))
	if err != nil {
		tb.Fatal(err)
	}
	return password
}

func (m *Mesh) component(tb testing.TB, id string) meshfile.Component {
	tb.Helper()
	c, err := m.running.File.Find(id)
	if err != nil {
		tb.Fatal(err)
	}
	return c
}
