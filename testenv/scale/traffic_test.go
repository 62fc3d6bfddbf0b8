package scale_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/trustcard"
)

// batch is enough agents to make a mesh large.
const batch = 70

// site is a gateway and an IAM service on a broker with the compiled ACLs, and
// logins for two batches of agents. Cards keep their interval of a minute.
type site struct {
	client
	t    *testing.T
	file *meshfile.File
}

func newSite(t *testing.T, scheme string) site {
	dir := t.TempDir()
	write := func(name, text string) string {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		return filepath.Join(dir, name)
	}
	file := brokertest.Must(meshfile.Load(write("trustmesh.yaml", fmt.Sprintf(`version: 1
namespace: test/scale
broker: {url: "%s://%s"}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
  - %s
`, scheme, proctest.FreeAddress(t), strings.Join(agentEntries(2*batch), "\n  - "))), ""))
	if file.Broker.MQTT {
		for name, text := range brokertest.Must(launch.CompileMosquitto(file, dir)) {
			write(name, text)
		}
		brokertest.Mosquitto(t, filepath.Join(dir, "mosquitto.conf"))
	}
	key := brokertest.Must(launch.AdminKey(file))
	core := brokertest.Must(launch.Up(t.Context(), file, launch.Options{}))
	t.Cleanup(core.Stop)
	return site{newClient(t, core.GatewayURLs()[0], key), t, file}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (s site) start(untold bool, ids []string) *crowd {
	c := &crowd{file: s.file, untold: untold}
	s.t.Cleanup(c.stop)
	must(s.t, c.start(s.t.Context(), ids))
	brokertest.Until(s.t, "no agent listens to everything", func() bool { return c.broad.Load() == 0 })
	return c
}

// interval has every agent publish what it would in a minute.
func (s site) interval(crowds ...*crowd) {
	var before []traffic
	for _, c := range crowds {
		before = append(before, c.read())
	}
	must(s.t, crowds[0].conns[0].Publish(s.t.Context(), broker.Message{Topic: s.file.Namespace.SyncAll(trustcard.Agent)}))
	for i, c := range crowds {
		brokertest.Until(s.t, "all have published", func() bool {
			sent := c.read().since(before[i])
			return sent[discovery].In >= batch && sent[ownCard].Out >= batch
		})
	}
}

// bounded fails if a crowd's traffic since a reading depends on the mesh's size.
// It returns the bytes of revocation lists that each agent got.
func (s site) bounded(what string, before traffic, began time.Time, c *crowd) (listBytes int64) {
	s.t.Helper()
	// The gateway and the IAM service answer a sync at most once a second, and an
	// agent that is kept waiting asks at most as often.
	const fixed, eachSecond = 12, 8
	got := c.read().since(before)
	if others := got[agentCards].Out + got[discovery].Out; others > 0 {
		s.t.Errorf("%s, agents got %d cards of agents that they do not use", what, others)
	}
	limit := fixed + eachSecond*int64(time.Since(began)/time.Second+1)
	if each := (got.total().In + got.total().Out) / batch; each > limit {
		s.t.Errorf("%s, an agent sent and got %d messages, and %d would do: %v", what, each, limit, got)
	}
	return got[lists].OutBytes / batch
}

func TestAnAgentsTrafficDoesNotGrowWithTheMesh(t *testing.T) {
	for _, scheme := range []string{"embedded", "mqtt"} {
		t.Run(scheme, func(t *testing.T) {
			s := newSite(t, scheme)
			const entries, entryBytes = 16, 500
			for n := range entries {
				must(t, s.revoke(t.Context(), "user", fmt.Sprint(strings.Repeat("user ", entryBytes/5), n)))
			}
			began := time.Now()
			first := s.start(false, agentIDs(0, batch))
			s.bounded("starting", nil, began, first)
			s.interval(first)

			before, began := first.read(), time.Now()
			second := s.start(false, agentIDs(batch, 2*batch))
			if got := s.bounded("starting in a mesh of twice the size", nil, began, second); got < entries*entryBytes {
				t.Errorf("an agent became ready on %d bytes of the list", got)
			}
			if got := s.bounded("while others start", before, began, first); got >= entries*entryBytes/2 {
				t.Errorf("an agent that held the list got %d bytes of it again", got)
			}

			before, began = first.read(), time.Now()
			s.interval(first, second)
			s.bounded("idle", before, began, first)
			s.delegatesUntilRevoked(batch)
		})
	}
}

func TestAgentsThatAreToldNothingFindOutThatTheMeshIsLarge(t *testing.T) {
	s := newSite(t, "mqtt")
	c := &crowd{file: s.file, untold: true}
	t.Cleanup(c.stop)
	must(t, c.start(t.Context(), agentIDs(0, batch)))
	s.interval(c)
	brokertest.Until(t, "no agent listens to everything", func() bool { return c.broad.Load() == 0 })
	s.interval(c) // Whatever was on its way has arrived by then.

	before, began := c.read(), time.Now()
	s.interval(c)
	s.bounded("idle", before, began, c)
	s.delegatesUntilRevoked(0)
}

// delegatesUntilRevoked shows that an agent gets the cards and the changes that it needs.
func (s site) delegatesUntilRevoked(relay int) {
	must(s.t, s.ask(s.t.Context(), agentID(relay)))
	must(s.t, s.revoke(s.t.Context(), "component", agentID(relay+1)))
	brokertest.Until(s.t, "the delegation is refused", func() bool {
		err := s.ask(s.t.Context(), agentID(relay))
		return err != nil && strings.Contains(err.Error(), "revoked")
	})
}
