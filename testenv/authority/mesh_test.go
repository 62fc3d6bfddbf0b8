// Package authority_test checks, against real trustmesh processes and brokers with the compiled ACLs, that an agent
// acts for a user exactly while that user's task runs. Times are logged, and only loosely bounded.
package authority_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) {
	// These tests mostly wait for a token to lapse, which takes no core.
	if err := flag.Set("test.parallel", "32"); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}

const meshHead = `version: 1
namespace: test/authority
broker: {url: "%s://%s"}
`

const policyFile = `version: v1alpha1
roles:
  analyst: {allowed_targets: ["group:data"], allowed_services: ["inference://model"]}
bindings: [{user: admin, role: analyst}]
`

const nodeFile = `version: v1alpha1
services: [{type: inference, name: model, target_url: "%s/tool"}]
`

type brokerKind struct{ name, scheme string }

var nats, mosquitto = brokerKind{"nats", "nats"}, brokerKind{"mosquitto", "mqtt"}

// mesh is a broker and a folder with a mesh file, as one test sees them.
//
// In the file, BACKEND stands for the backend's URL, and a comment after a component names the process that runs it.
type mesh struct {
	t       *testing.T
	dir     string
	text    string
	file    *meshfile.File
	backend *backend
	// url is the gateway's.
	url string
}

// newMesh starts only the broker, with the ACLs that a binary compiles.
func newMesh(t *testing.T, kind brokerKind, binary, body string) *mesh {
	t.Helper()
	m := &mesh{t: t, dir: t.TempDir(), backend: startBackend(t)}
	m.text = fmt.Sprintf(meshHead, kind.scheme, proctest.FreeAddress(t)) + body
	m.write("policies.yaml", policyFile)
	m.write("roles.yaml", `roles: {all: {scopes: ["*"]}}`)
	m.write("node.yaml", fmt.Sprintf(nodeFile, m.backend.url))
	m.write("trustmesh.yaml", strings.ReplaceAll(m.text, "BACKEND", m.backend.url))
	m.file = brokertest.Must(meshfile.Load(m.path("trustmesh.yaml"), ""))
	compile := []string{"acl", "compile", "--format", kind.name, "--out", "broker"}
	proctest.Run(t, proctest.Command{Path: binary, Args: compile, Dir: m.dir}).Output()
	config := m.path("broker/" + kind.name + ".conf")
	if kind == mosquitto {
		brokertest.Mosquitto(t, config)
		return m
	}
	server := proctest.Start(t, proctest.Command{Path: proctest.NATSServer(t), Args: []string{"-c", config}})
	server.AwaitLog("Server is ready")
	return m
}

// onEachBroker runs a test on a mesh of each kind, whose process "main" is up. Only tests that mostly wait run
// beside others, since a dozen busy meshes would starve each other.
func onEachBroker(t *testing.T, body string, test func(*mesh)) {
	for _, kind := range []brokerKind{nats, mosquitto} {
		t.Run(kind.name, func(t *testing.T) {
			t.Parallel()
			m := newMesh(t, kind, proctest.Trustmesh(t), body)
			m.up("main")
			test(m)
		})
	}
}

// run runs a subtest beside the others on this mesh.
func (m *mesh) run(name string, test func(*mesh)) {
	own := *m
	m.t.Run(name, func(t *testing.T) {
		t.Parallel()
		own.t = t
		test(&own)
	})
}

func (m *mesh) up(process string) *proctest.Process {
	m.t.Helper()
	return m.upWith(proctest.Trustmesh(m.t), process)
}

var agentKind = regexp.MustCompile(`, (upstream: BACKEND|builtin: \w+|exec: \[.*?\])`)

// upWith runs the components of a process, from a copy of the mesh file in which all others are external.
func (m *mesh) upWith(binary, process string) *proctest.Process {
	m.t.Helper()
	var text strings.Builder
	for line := range strings.Lines(m.text) {
		if _, owner, owned := strings.Cut(line, " # "); owned && strings.TrimSpace(owner) != process {
			line = strings.Replace(agentKind.ReplaceAllString(line, ""), "{", "{external: true, ", 1)
		}
		text.WriteString(line)
	}
	id := taskwire.NewID()
	m.write(id+".yaml", strings.ReplaceAll(text.String(), "BACKEND", m.backend.url+"/agent/"+id))
	p := proctest.Start(m.t, proctest.Command{Path: binary, Args: []string{"up", "--config", id + ".yaml"}, Dir: m.dir})
	if words := strings.Fields(p.Line("ready")); len(words) > 1 {
		m.url = words[1]
	}
	return p
}

func (m *mesh) path(name string) string { return filepath.Join(m.dir, name) }

func (m *mesh) write(name, text string) {
	m.t.Helper()
	if err := os.WriteFile(m.path(name), []byte(text), 0o600); err != nil {
		m.t.Fatal(err)
	}
}

func (m *mesh) component(id string) meshfile.Component { return brokertest.Must(m.file.Find(id)) }

func (m *mesh) name(id string) trustcard.Component { return m.component(id).Name }

// dial logs in to the broker as a component.
func (m *mesh) dial(id string) broker.Conn {
	m.t.Helper()
	conn, err := launch.Dial(m.t.Context(), m.file, m.component(id), nil)
	if err != nil {
		m.t.Fatal(err)
	}
	m.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// tap gets a copy of all that is sent to an agent, and takes nothing from its replicas.
func (m *mesh) tap(id string) <-chan broker.Message {
	m.t.Helper()
	return brokertest.Listen(m.t, m.dial(id), m.file.Namespace.Requests(m.name(id))...)
}

// nextRequest skips what has no token: pings and notices.
func (m *mesh) nextRequest(tap <-chan broker.Message) broker.Message {
	m.t.Helper()
	for {
		if message := brokertest.Next(m.t, tap); message.Properties.Get(tokenProperty) != "" {
			return message
		}
	}
}

func (m *mesh) publish(conn broker.Conn, message broker.Message) {
	m.t.Helper()
	if err := conn.Publish(m.t.Context(), message); err != nil {
		m.t.Fatal(err)
	}
}
