// Package brokers_test runs the same suites on every kind of broker: the
// conformance of its adapter, a whole mesh, and `acl probe`.
package brokers_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/embedded"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const meshFile = `version: 1
namespace: test/brokers
broker: {url: "%s://%s", max_message_bytes: 1048576}
agent: {drain_seconds: 1}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
  - {type: agent, id: front, builtin: relay, calls: [worker]}
  - {type: agent, id: worker, external: true}
  - {type: agent, id: tester, external: true, calls: [tester], broker: {password: "chosen: by a person"}}
`

// kind is a kind of broker. Without a format it is the embedded one.
type kind struct{ name, scheme, format string }

var (
	natsServer = kind{"nats-server", "nats", "nats"}
	mosquitto  = kind{"mosquitto", "mqtt", "mosquitto"}
	kinds      = []kind{{"embedded", "embedded", ""}, natsServer, mosquitto}
)

func onEach(t *testing.T, kinds []kind, test func(*testing.T, *site)) {
	t.Parallel()
	for _, k := range kinds {
		t.Run(k.name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, k, "")
			s.startBroker()
			test(t, s)
		})
	}
}

// site is a folder with a mesh file, and what `acl compile --out` made of it.
type site struct {
	kind
	t          testing.TB
	dir        string
	file       *meshfile.File
	stopBroker func()
}

func newSite(t testing.TB, k kind, moreComponents string) *site {
	t.Helper()
	s := &site{kind: k, t: t, dir: t.TempDir()}
	text := fmt.Sprintf(meshFile, k.scheme, proctest.FreeAddress(t)) + moreComponents
	if k.format == "" { // A chosen password's slow hash outlasts a login under the race detector.
		text = strings.Replace(text, `, broker: {password: "chosen: by a person"}`, "", 1)
	}
	s.configure(text)
	return s
}

func (s *site) configure(text string) {
	s.t.Helper()
	s.write("trustmesh.yaml", text)
	s.file = brokertest.Must(meshfile.Load(filepath.Join(s.dir, "trustmesh.yaml"), ""))
	if s.format != "" {
		s.trustmesh("acl", "compile", "--format", s.format, "--out", "my broker").Output()
	}
}

func (s *site) trustmesh(args ...string) *proctest.Process {
	s.t.Helper()
	return proctest.Run(s.t, proctest.Command{Path: proctest.Trustmesh(s.t), Args: args, Dir: s.dir})
}

func (s *site) read(name string) string {
	return string(brokertest.Must(os.ReadFile(filepath.Join(s.dir, name))))
}

func (s *site) write(name, text string) {
	s.t.Helper()
	if err := os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600); err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) edit(name, old, replacement string) {
	s.t.Helper()
	if !strings.Contains(s.read(name), old) {
		s.t.Fatalf("%s does not hold %q", name, old)
	}
	s.write(name, strings.Replace(s.read(name), old, replacement, 1))
}

func (s *site) startBroker() {
	s.t.Helper()
	config := filepath.Join(s.dir, "my broker", s.format+".conf")
	switch s.format {
	case "nats":
		p := proctest.Start(s.t, proctest.Command{Path: proctest.NATSServer(s.t), Args: []string{"-c", config}})
		p.AwaitLog("Server is ready")
		s.stopBroker = p.Kill
	case "mosquitto":
		s.stopBroker = brokertest.Mosquitto(s.t, config).Kill
	default:
		s.stopBroker = brokertest.Must(embedded.Start(s.t.Context(), brokertest.Must(launch.CompileNATS(s.file)), nil)).Close
		s.t.Cleanup(s.stopBroker)
	}
}

func (s *site) component(id string) meshfile.Component { return brokertest.Must(s.file.Find(id)) }

func (s *site) dial(t *testing.T, id string) broker.Conn {
	t.Helper()
	conn, err := launch.Dial(t.Context(), s.file, s.component(id), nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func publish(t *testing.T, conn broker.Conn, topic broker.Topic, body string) {
	t.Helper()
	if err := conn.Publish(t.Context(), broker.Message{Topic: topic, Body: []byte(body)}); err != nil {
		t.Fatal(err)
	}
}

func watch(t *testing.T, conn broker.Conn) <-chan broker.Event {
	events := make(chan broker.Event, 1000)
	t.Cleanup(conn.Watch(func(e broker.Event) { events <- e }))
	return events
}

func wantEvent(t *testing.T, events <-chan broker.Event, want broker.Event) {
	t.Helper()
	if got := brokertest.Next(t, events); got != want {
		t.Fatalf("got the event %v, want %v", got, want)
	}
}

func wantBodies(t *testing.T, arrived <-chan broker.Message, bodies ...string) {
	t.Helper()
	for _, want := range bodies {
		if m := brokertest.Next(t, arrived); string(m.Body) != want {
			t.Fatalf("got %.60q on %s, want %.60q", m.Body, m.Topic, want)
		}
	}
}
