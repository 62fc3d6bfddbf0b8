package probe_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/acl/probe"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

// The tests of the command, on every kind of broker, are in testenv/brokers.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func start(t *testing.T, agents int, edit func(*acl.Grant)) probe.Config {
	members := []acl.Member{
		brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.IAM, "iam"),
		brokertest.Member(trustcard.Hub, "hub"), brokertest.Member(trustcard.Node, "node", "hub"),
	}
	for i := range agents {
		members = append(members, brokertest.Member(trustcard.Agent, fmt.Sprint("a", i), "a0", "hub"))
	}
	b := brokertest.Start(t, brokertest.Config{Members: members, Edit: edit})
	return probe.Config{
		Mesh: acl.Mesh{Namespace: b.Namespace, Members: members},
		Dial: func(_ context.Context, as trustcard.Component) (broker.Conn, error) { return b.Dial(t, as.ID()), nil },
	}
}

func TestWorkGrowsInProportion(t *testing.T) {
	few, many := brokertest.Must(probe.Run(t.Context(), start(t, 5, nil))), brokertest.Must(probe.Run(t.Context(), start(t, 25, nil)))
	if len(few.Findings)+len(many.Findings) > 0 || many.Checks < 2*few.Checks || many.Checks > 5*few.Checks {
		t.Errorf("5 agents gave %+v, and 25 gave %+v", few, many)
	}
}

// touchy plays a broker that denies by hanging up: what follows a denied publish
// is lost, until the component sends its card.
type touchy struct {
	broker.Conn
	grant    acl.Grant
	card     broker.Topic
	down     bool
	watchers routines.Listeners[broker.Event]
}

func (c *touchy) Watch(f func(broker.Event)) func() { return c.watchers.Add(f) }

func (c *touchy) Publish(ctx context.Context, m broker.Message) error {
	if c.down && m.Topic == c.card {
		c.down = false
		c.watchers.Call(broker.Event{Kind: broker.Reconnected})
	}
	if c.down = c.down || !slices.ContainsFunc(c.grant.Publish, func(f broker.Filter) bool { return f.Matches(m.Topic) }); c.down {
		return nil
	}
	return c.Conn.Publish(ctx, m)
}

func TestAHangUpHidesNoFinding(t *testing.T) {
	const forged = brokertest.Namespace + "/a2a/v1/trust/iam/iam"
	actual := map[trustcard.Component]acl.Grant{}
	cfg := start(t, 1, func(g *acl.Grant) {
		if g.Component.ID() == "a0" {
			g.Publish = append(g.Publish, brokertest.Must(broker.ParseFilter(forged)))
		}
		actual[g.Component] = *g
	})
	dial := cfg.Dial
	cfg.Dial = func(ctx context.Context, as trustcard.Component) (broker.Conn, error) {
		conn, err := dial(ctx, as)
		return &touchy{Conn: conn, grant: actual[as], card: cfg.Mesh.Namespace.Card(as)}, err
	}
	found := brokertest.Must(probe.Run(t.Context(), cfg)).Findings
	if len(found) != 1 || found[0].Kind != audit.ForgeCard || found[0].Login != "a0" || found[0].Topic != forged {
		t.Errorf("got %+v", found)
	}
}

func TestAStreamNameStaysOneLevel(t *testing.T) {
	cfg := start(t, 1, nil)
	cfg.Streams = []string{"orders.secret"}
	if _, err := probe.Run(t.Context(), cfg); !strings.Contains(fmt.Sprint(err), "use letters") {
		t.Errorf("got %v", err)
	}
}
