// Package rig runs a mesh as it is deployed past one machine, each part a process
// on loopback: three NATS servers with the compiled ACLs, PostgreSQL, two replicas
// of the gateway and two of the IAM service. Begin with [Start], and add agents,
// hubs and nodes with [Rig.Run].
package rig

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/nats"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/statefile"
)

// The names that every rig has.
const (
	Namespace = "test/rig"
	GatewayID = "web"
	IAMID     = "iam"
)

// patience only ends a test that has hung. It measures nothing.
const patience = 90 * time.Second

// meshFile is the same for every replica, and the variables are what differs.
const meshFile = `version: 1
namespace: ` + Namespace + `
broker: {url: "${RIG_BROKER:-%s}"}
%s
components:
  - {type: gateway, id: web, listen: "${RIG_LISTEN:-127.0.0.1:0}", gateway: {database: "${RIG_TASKS:-%s}"}}
  - {type: iam, id: iam, iam: {database: "${RIG_USERS:-%s}"}}
`

// Config is what a test adds to the mesh.
type Config struct {
	// Settings are top-level blocks of the mesh file.
	Settings string
	// Components are further entries, each like "{type: agent, id: echo, builtin: echo}".
	// They get logins and ACLs, and run only if [Rig.Run] is asked to.
	Components []string
	// External are the ids of agents that the test runs itself: see [Rig.Dial].
	External []string
	// Files lie beside each copy of the mesh file, by name.
	Files map[string]string
	// Program runs replicas in place of the trustmesh binary. It is given `run ID`,
	// and the replica's name in RIG_REPLICA.
	Program string
	// Links puts a [Link] into every connection of a server or a replica.
	Links bool
}

// Rig is a running mesh. It stops with the test. Only [Rig.Password] and
// [Server.Get] may be called from other goroutines.
type Rig struct {
	// Dir holds trustmesh.yaml, the servers' configuration and every broker password.
	Dir      string
	Servers  []*Server
	Database *pgtest.Server
	// Gateways are on the first two servers, and IAMs on the last two.
	Gateways, IAMs []*Replica
	// All has every replica that has been run.
	All []*Replica
	// APIKey is the administrator's.
	APIKey string

	tb              testing.TB
	cfg             Config
	trustmesh       string
	databaseAddress string
	tasks, users    url.URL
}

// Start returns once the cluster has formed and both gateways take tasks.
func Start(tb testing.TB, cfg Config) *Rig {
	tb.Helper()
	r := &Rig{
		Dir: tb.TempDir(), APIKey: "tm_" + rand.Text(),
		tb: tb, cfg: cfg, trustmesh: proctest.Trustmesh(tb), databaseAddress: proctest.FreeAddress(tb),
	}
	r.Database = pgtest.Start(tb, r.databaseAddress)
	r.tasks, r.users = r.createDatabase("tasks"), r.createDatabase("users")
	r.planServers()
	r.writeFiles(r.Dir)
	r.Command("acl", "compile", "--format", "nats", "--out", "broker").Output()
	r.startServers()
	core := r.Run(Spec{ID: GatewayID}, Spec{ID: GatewayID, Server: 1}, Spec{ID: IAMID, Server: 1}, Spec{ID: IAMID, Server: 2})
	r.Gateways, r.IAMs = core[:2], core[2:]
	return r
}

func (r *Rig) createDatabase(name string) url.URL {
	location, err := url.Parse(r.Database.Create(name))
	if err != nil {
		r.tb.Fatal(err)
	}
	return *location
}

// TasksURL is the gateways' database, with its password.
func (r *Rig) TasksURL() string { return r.tasks.String() }

// BrokerURL lists every server, as a mesh file does.
func (r *Rig) BrokerURL() string {
	var urls []string
	for _, s := range r.Servers {
		urls = append(urls, s.URL())
	}
	return strings.Join(urls, ",")
}

func (r *Rig) writeFiles(dir string) {
	var text strings.Builder
	fmt.Fprintf(&text, meshFile, r.BrokerURL(), r.cfg.Settings, &r.tasks, &r.users)
	for _, component := range r.cfg.Components {
		fmt.Fprintf(&text, "  - %s\n", component)
	}
	for _, id := range r.cfg.External {
		fmt.Fprintf(&text, "  - {type: agent, id: %q, external: true}\n", id)
	}
	r.write(dir, "trustmesh.yaml", text.String())
	for name, content := range r.cfg.Files {
		r.write(dir, name, content)
	}
}

func (r *Rig) write(dir, name, text string) {
	if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
		r.tb.Fatal(err)
	}
}

// Command starts the trustmesh binary in [Rig.Dir], as the administrator of the first gateway.
func (r *Rig) Command(args ...string) *proctest.Process {
	c := proctest.Command{Path: r.trustmesh, Args: args, Dir: r.Dir}
	if len(r.Gateways) > 0 {
		c.Env = []string{"TRUSTMESH_API_KEY=" + r.APIKey, "TRUSTMESH_GATEWAY=" + r.Gateways[0].URL}
	}
	return proctest.Start(r.tb, c)
}

// Password returns a component's broker password.
func (r *Rig) Password(id string) string {
	password, err := statefile.ReadSecret(filepath.Join(r.Dir, ".trustmesh", id, "broker-password"))
	if err != nil {
		r.tb.Errorf("the mesh file has no %s: %v", id, err)
	}
	return password
}

// Dial logs in as a component, at one server or, given nil, at any. The connection ends with the test.
func (r *Rig) Dial(id string, at *Server) broker.Conn {
	r.tb.Helper()
	var own string
	if at != nil {
		own = at.URL()
	}
	conn, err := nats.Dial(r.tb.Context(), nats.Config{URL: cmp.Or(own, r.BrokerURL()), User: id, Password: r.Password(id)})
	if err != nil {
		r.tb.Fatal(err)
	}
	r.tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

// Until waits for a condition, and fails the test if it never holds.
func (r *Rig) Until(what string, condition func() bool) {
	r.tb.Helper()
	for start := time.Now(); !condition(); time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > patience {
			r.tb.Fatalf("gave up waiting until %s", what)
		}
	}
}
