package registry_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// mesh is a broker and a clock. Publishers have an interval of a minute, which
// outlasts a test's patience, so no card arrives by chance.
type mesh struct {
	*brokertest.Broker
	clock
	t *testing.T
}

func newMesh(t *testing.T) *mesh {
	t.Parallel()
	members := []acl.Member{{Component: web}, {Component: iam}, {Component: billing}, brokertest.Member(trustcard.Agent, "reader")}
	return &mesh{t: t, Broker: brokertest.Start(t, brokertest.Config{Members: members})}
}

func (m *mesh) followOn(conn broker.Conn) *registry.Registry {
	r := brokertest.Must(registry.Follow(m.t.Context(), conn, registry.Config{Namespace: ns, Now: m.now}))
	m.t.Cleanup(r.Close)
	return r
}

func (m *mesh) follow() *registry.Registry { return m.followOn(m.Dial(m.t, "reader")) }

func (m *mesh) runOn(conn broker.Conn, p replica) *trustcard.Publisher {
	publisher, err := trustcard.Publish(m.t.Context(), conn, trustcard.PublisherConfig{
		Namespace: ns, Component: p.owner, Instance: p.instance, Keys: p.keys, Now: m.now,
	})
	check(m.t, err)
	m.t.Cleanup(publisher.Close)
	return publisher
}

func (m *mesh) run(owner trustcard.Component) replica {
	p := newReplica(owner, trustcard.NewInstance().String())
	m.runOn(m.Dial(m.t, owner.ID()), p)
	return p
}

func (m *mesh) untilTrusted(r *registry.Registry, replicas ...replica) {
	m.t.Helper()
	for _, p := range replicas {
		brokertest.Until(m.t, p.owner.String()+" is trusted", func() bool { return p.verify(r) == nil })
	}
}

// asks returns a function that counts the sync requests that conn has sent since.
func (m *mesh) asks(conn broker.Conn) func() map[broker.Topic]int {
	heard := brokertest.Listen(m.t, m.Dial(m.t, brokertest.Tap), ns.Syncs())
	return func() map[broker.Topic]int {
		counts, last := map[broker.Topic]int{}, ns.SyncAll("last")
		check(m.t, conn.Publish(m.t.Context(), broker.Message{Topic: last}))
		for ask := brokertest.Next(m.t, heard); ask.Topic != last; ask = brokertest.Next(m.t, heard) {
			counts[ask.Topic]++
		}
		return counts
	}
}

func resolve(r *registry.Registry, size int, check func() error) <-chan error {
	result := make(chan error, 1)
	r.Resolve(size, check, func(err error) { result <- err })
	return result
}

func madeUp(r *registry.Registry, signer trustcard.Component, n int) func() error {
	return func() error { return r.Verify(signer, fmt.Sprint("made-up-", n), "input", nil) }
}

func cooldownsSince(began time.Time) int { return 1 + int(time.Since(began)/time.Second) }

func TestColdStartAsksGatewaysAndIAM(t *testing.T) {
	m := newMesh(t)
	gateway, service, agent := m.run(web), m.run(iam), m.run(billing)
	conn := m.Dial(t, "reader")
	asks := m.asks(conn)
	r := m.followOn(conn)
	m.untilTrusted(r, gateway, service)
	if got := asks(); len(got) != 2 || got[ns.SyncAll(trustcard.Gateway)] != 1 || got[ns.SyncAll(trustcard.IAM)] != 1 {
		t.Errorf("it asked %v", got)
	}
	check(t, brokertest.Next(t, resolve(r, 1, func() error { return agent.verify(r) })))
}

func TestFollowNamesAMissingGrant(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{{Component: web}}, Edit: func(g *acl.Grant) { g.Subscribe = nil }})
	_, err := registry.Follow(t.Context(), b.Dial(t, "web"), registry.Config{Namespace: ns})
	wantError(t, err, "subscribe to acme/test/a2a/v1/trust/*/*")
}

func TestANewKeyIsAcceptedAfterOneSync(t *testing.T) {
	m := newMesh(t)
	conn, own := m.Dial(t, "reader"), m.Dial(t, "billing")
	r := m.followOn(conn)
	old, fresh := newReplica(billing, "a"), newReplica(billing, "a")
	check(t, own.Publish(t.Context(), old.card(m.now(), life)))
	m.untilTrusted(r, old)

	answer := fresh.card(m.now(), life)
	brokertest.Must(own.Subscribe(t.Context(), broker.Subscription{Filter: ns.Sync(billing).Filter(), Handler: func(broker.Message) {
		_ = own.Publish(t.Context(), answer)
	}}))
	asks, began := m.asks(conn), time.Now()
	check(t, brokertest.Next(t, resolve(r, 1, func() error { return fresh.verify(r) })))
	if got := asks()[ns.Sync(billing)]; got < 1 || got > cooldownsSince(began) {
		t.Errorf("it asked %d times", got)
	}
}

func TestMadeUpKidsCostOneSyncPerCooldown(t *testing.T) {
	m := newMesh(t)
	gateway, agent, conn := m.run(web), m.run(billing), m.Dial(t, "reader")
	r := m.followOn(conn)
	m.untilTrusted(r, gateway)
	asks, began := m.asks(conn), time.Now()
	var results []<-chan error
	for n := range 500 {
		results = append(results, resolve(r, 1000, madeUp(r, web, n)))
	}

	known := resolve(r, 1000, func() error { return gateway.verify(r) })
	if len(known) == 0 {
		t.Error("a message with a known key was held")
	}
	check(t, errors.Join(brokertest.Next(t, known), brokertest.Next(t, resolve(r, 1000, func() error { return agent.verify(r) }))))
	for _, result := range results {
		wantError(t, brokertest.Next(t, result), unlisted)
	}
	if got := asks()[ns.Sync(web)]; got < 1 || got > cooldownsSince(began) {
		t.Errorf("it asked %d times in %s", got, time.Since(began))
	}
}

func TestMadeUpIssuersAreRateLimited(t *testing.T) {
	m := newMesh(t)
	conn := m.Dial(t, "reader")
	r := m.followOn(conn)
	asks, began := m.asks(conn), time.Now()
	var results []<-chan error
	for n := range 500 {
		results = append(results, resolve(r, 1, madeUp(r, brokertest.Member(trustcard.Gateway, fmt.Sprint("g", n)).Component, n)))
	}
	for _, result := range results {
		wantError(t, brokertest.Next(t, result), noCard)
	}
	counts, total := asks(), 0
	for _, count := range counts {
		total += count
	}
	if total > 102+21*cooldownsSince(began) || counts[ns.SyncAll(trustcard.Gateway)] == 0 {
		t.Errorf("%d asks in %s, %d of them to all gateways", total, time.Since(began), counts[ns.SyncAll(trustcard.Gateway)])
	}
}

func TestHeldMessagesAreBounded(t *testing.T) {
	for _, c := range []struct{ size, room int }{{1, 512}, {8 << 20, 8}} {
		t.Run(fmt.Sprint(c.room), func(t *testing.T) {
			r := newMesh(t).follow()
			for range 2 { // The second round needs the first one's room back.
				// A held message's second check blocks, so none leaves while we count.
				release, held := make(chan struct{}), []<-chan error{}
				for n := range c.room + 5 {
					checks := 0
					result := resolve(r, c.size, func() error {
						if checks++; checks > 1 {
							<-release
						}
						return madeUp(r, web, n)()
					})
					if len(result) == 0 {
						held = append(held, result)
					}
				}
				close(release)
				if len(held) != c.room {
					t.Errorf("%d messages were held, want %d", len(held), c.room)
				}
				for _, result := range held {
					wantError(t, brokertest.Next(t, result), noCard)
				}
			}
		})
	}
}

func TestWhatIsNotHeld(t *testing.T) {
	m := newMesh(t)
	r, closed := m.follow(), m.follow()
	m.untilTrusted(r, m.run(billing))
	settled := resolve(closed, 1, madeUp(closed, web, 0))
	closed.Close()
	fedByHand, _ := byHand(0)
	for name, result := range map[string]<-chan error{
		"another kind of failure": resolve(r, 1, func() error { return registry.ErrBadSignature }),
		"an agent as a gateway":   resolve(r, 1, madeUp(r, brokertest.Member(trustcard.Gateway, "billing").Component, 0)),
		"held when it closed":     settled,
		"after it closed":         resolve(closed, 1, madeUp(closed, web, 0)),
		"fed by hand":             resolve(fedByHand, 1, madeUp(fedByHand, web, 0)),
	} {
		if len(result) == 0 || <-result == nil {
			t.Errorf("%s: it was not refused at once", name)
		}
	}
}

func TestThreeReplicasRestarted50Times(t *testing.T) {
	m := newMesh(t)
	r, conn := m.follow(), m.Dial(t, "web")
	var all []replica
	for range 50 {
		var running []*trustcard.Publisher
		for range 3 {
			all = append(all, newReplica(web, trustcard.NewInstance().String()))
			running = append(running, m.runOn(conn, all[len(all)-1]))
		}
		m.untilTrusted(r, all[len(all)-3:]...)
		for _, publisher := range running {
			publisher.Close()
		}
		// Cards live for five rounds, and what their keys signed verifies that long.
		for _, p := range all[max(0, len(all)-15):] {
			check(t, p.verify(r))
		}
		if got := len(r.Cards()); got > 15 {
			t.Fatalf("it holds %d cards", got)
		}
		m.advance(time.Minute)
	}
	wantError(t, all[0].verify(r), unlisted)
}

func TestTheBrokerIsAwayForTenMinutes(t *testing.T) {
	m := newMesh(t)
	conn := m.Dial(t, "reader")
	r := m.followOn(conn)
	gateway, service, agent := m.run(web), m.run(iam), m.run(billing)
	m.untilTrusted(r, gateway, service, agent)

	m.Stop()
	brokertest.Until(t, "the loss is noticed", func() bool { return !conn.Connected() })
	m.advance(10 * time.Minute)
	wantError(t, gateway.verify(r), noCard)

	m.Restart(t)
	m.untilTrusted(r, gateway, service)
	// An agent that was back before the registry is asked when its key is needed.
	brokertest.Until(t, "the agent is trusted", func() bool {
		return brokertest.Next(t, resolve(r, 1, func() error { return agent.verify(r) })) == nil
	})
}

// lossy lets a test report events as a connection would.
type lossy struct {
	broker.Conn
	report func(broker.Event)
}

func (l *lossy) Watch(f func(broker.Event)) func() {
	l.report = f
	return func() {}
}

func TestEachLossIsMadeGoodEvenWithinTheCooldown(t *testing.T) {
	m := newMesh(t)
	heard := brokertest.Listen(t, m.Dial(t, "web"), ns.SyncAll(trustcard.Gateway).Filter())
	conn, began := &lossy{Conn: m.Dial(t, "reader")}, time.Now()
	m.followOn(conn)
	brokertest.Next(t, heard)
	for _, kind := range []broker.EventKind{broker.Reconnected, broker.Dropped} {
		conn.report(broker.Event{Kind: kind})
		brokertest.Next(t, heard)
	}
	if cooldownsSince(began) < 3 {
		t.Errorf("three asks within %s", time.Since(began))
	}
}
