package acl_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	natsio "github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
	"golang.org/x/crypto/bcrypt"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/subject"
	"github.com/trustmesh/trustmesh/trustcard"
)

func everyone(login acl.Login) acl.NATSServer {
	server := acl.NATSServer{Listen: "127.0.0.1:4222", Logins: map[string]acl.Login{}}
	for _, m := range members() {
		server.Logins[m.Component.ID()] = login
	}
	return server
}

func hashed() acl.Login {
	return acl.Login{PasswordHash: string(brokertest.Must(bcrypt.GenerateFromPassword([]byte("hunter2"), bcrypt.MinCost)))}
}

func TestOutputIsStable(t *testing.T) {
	server, reversed := everyone(hashed()), members()
	slices.Reverse(reversed)
	text := brokertest.Must(acl.CompileNATS(grants(members()), server))
	if other := brokertest.Must(acl.CompileNATS(grants(reversed), server)); text != other {
		t.Errorf("the order of members changed the text:\n%s\n%s", text, other)
	}
	if !strings.Contains(text, `"acme.test.a2a.v1.trust.gateway.gw/eu"`) || strings.Contains(text, "hunter2") {
		t.Errorf("want NATS subjects and no password:\n%s", text)
	}
}

func TestCompileRefuses(t *testing.T) {
	user := brokertest.Must(nkeys.CreateUser())
	public := brokertest.Must(user.PublicKey())
	const login = "either a bcrypt password hash or"
	for name, c := range map[string]struct {
		server acl.NATSServer
		reason string
	}{
		"a plain password": {everyone(acl.Login{PasswordHash: "hunter2"}), login},
		"a seed":           {everyone(acl.Login{NKey: string(brokertest.Must(user.Seed()))}), login},
		"both":             {everyone(acl.Login{NKey: public, PasswordHash: hashed().PasswordHash}), login},
		"neither":          {everyone(acl.Login{}), login},
		"a shared NKey":    {everyone(acl.Login{NKey: public}), "would share a broker login"},
		"no port":          {acl.NATSServer{Listen: "127.0.0.1"}, "not host:port"},
		"a huge port":      {acl.NATSServer{Listen: "127.0.0.1:65536"}, "not host:port"},
		"half of TLS":      {acl.NATSServer{Listen: "127.0.0.1:0", ClientCAFile: "ca.pem"}, "TLS needs both"},
	} {
		_, err := acl.CompileNATS(grants(members()), c.server)
		if text := fmt.Sprint(err); !strings.Contains(text, c.reason) || strings.Contains(text, "hunter2") {
			t.Errorf("%s: got %v, want %q", name, err, c.reason)
		}
	}
	if _, err := acl.CompileNATS(nil, everyone(hashed())); !strings.Contains(fmt.Sprint(err), "lets anyone in") {
		t.Errorf("no grants: %v", err)
	}
}

// received subscribes reader to a filter, has writer publish on a topic, and
// reports delivery. The server handles each connection in order, so the two
// round trips leave nothing on its way. The plain client goes ahead after a denial.
func received(t *testing.T, b *brokertest.Broker, writer, topic, reader, filter string) bool {
	t.Helper()
	connect := func(id string) *natsio.Conn {
		return brokertest.Must(natsio.Connect(b.URL, natsio.UserInfo(id, b.Password), natsio.ErrorHandler(func(*natsio.Conn, *natsio.Subscription, error) {})))
	}
	from, to := connect(writer), connect(reader)
	defer from.Close()
	defer to.Close()
	inbox := make(chan *natsio.Msg, 1)
	brokertest.Must(to.ChanSubscribe(subject.Swap(filter), inbox))
	for _, err := range []error{to.Flush(), from.Publish(subject.Swap(topic), nil), from.Flush(), to.Flush()} {
		if err != nil {
			t.Fatal(err)
		}
	}
	return len(inbox) > 0
}

func TestTheBrokerEnforcesTheGrants(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{Members: members()})
	for _, c := range []struct{ topic, writers, readers string }{
		{"trust/gateway/gw.eu", "gw.eu", "gw.eu iam planner billing router"},
		{"trust/gateway/planner", "", "gw.eu iam planner billing router"},
		{"trust/agent/billing", "billing", "gw.eu iam planner billing router"},
		{"refusals/agent/billing", "billing", "gw.eu"},
		{"revocations/iam", "iam", "gw.eu iam planner billing router"},
		{"agent/request/billing", "gw.eu planner router", "billing"},
		{"agent/request/planner/k3v9", "gw.eu router", "planner"},
		{"agent/response/planner/task", "billing", "planner"},
		{"agent/status/billing/task", "", "billing"},
		{"gateway/response/gw.eu/task", "planner billing router", "gw.eu"},
		{"service/request/iam/gw.eu", "gw.eu", "iam"},
		{"service/response/gw.eu/iam/k3v9", "iam", "gw.eu"},
	} {
		topic := root + c.topic
		for _, m := range members() {
			id := m.Component.ID()
			if got := received(t, b, id, topic, brokertest.Tap, topic); got != slices.Contains(strings.Fields(c.writers), id) {
				t.Errorf("%s publishes on %s: delivered is %v", id, c.topic, got)
			}
			if got := received(t, b, brokertest.Tap, topic, id, topic); got != slices.Contains(strings.Fields(c.readers), id) {
				t.Errorf("%s reads %s: delivered is %v", id, c.topic, got)
			}
		}
	}
	for _, wide := range []string{">", root + ">", root + "agent/request/*", root + "agent/*/billing"} {
		if received(t, b, "gw.eu", root+"agent/request/billing", "planner", wide) {
			t.Errorf("planner read billing's request through %s", wide)
		}
	}
}

func TestAnEmptyGrantAllowsNothing(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{
		Members: []acl.Member{brokertest.Member(trustcard.Agent, "mute")},
		Edit:    func(g *acl.Grant) { g.Publish, g.Subscribe = nil, []broker.Filter{} },
	})
	if received(t, b, "mute", "t", brokertest.Tap, "t") || received(t, b, brokertest.Tap, "t", "mute", "t") {
		t.Error("a message got through")
	}
}
