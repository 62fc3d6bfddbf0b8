package registry_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// listening knows the filters that a connection has at the broker.
type listening struct {
	broker.Conn
	mu      sync.Mutex
	filters map[string]int
}

func (l *listening) Subscribe(ctx context.Context, s broker.Subscription) (func(), error) {
	unsubscribe, err := l.Conn.Subscribe(ctx, s)
	if err != nil {
		return nil, err
	}
	count := func(change int) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.filters[s.Filter.String()] += change
	}
	count(1)
	return func() { unsubscribe(); count(-1) }, nil
}

func (l *listening) count(part string) (n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for filter, count := range l.filters {
		if strings.Contains(filter, part) {
			n += count
		}
	}
	return n
}

// choosy is a registry with an interest, and a login that can speak for anyone.
type choosy struct {
	*mesh
	*registry.Registry
	conn *listening
	tap  broker.Conn
}

var large = registry.Interest{MeshSize: 1000}

func newChoosy(t *testing.T, interest registry.Interest) choosy {
	m := newMesh(t)
	c := choosy{mesh: m, conn: &listening{Conn: m.Dial(t, "reader"), filters: map[string]int{}}, tap: m.Dial(t, brokertest.Tap)}
	c.Registry = brokertest.Must(registry.Follow(t.Context(), c.conn, registry.Config{Namespace: ns, Now: m.now, Interest: &interest}))
	t.Cleanup(c.Close)
	return c
}

func agentNamed(name string, n int) trustcard.Component {
	return brokertest.Member(trustcard.Agent, fmt.Sprint(name, n)).Component
}

func (c choosy) publish(m broker.Message) { check(c.t, c.tap.Publish(c.t.Context(), m)) }

// announce publishes one card, as a peer does that answers no sync request.
func (c choosy) announce(owner trustcard.Component) replica {
	p := newReplica(owner, "a")
	c.publish(p.card(c.now(), time.Hour))
	return p
}

func (c choosy) untilListening(part string, want int) {
	c.t.Helper()
	brokertest.Until(c.t, fmt.Sprintf("it has %d subscriptions with %s", want, part), func() bool { return c.conn.count(part) == want })
}

func (c choosy) untilHolding(want int) {
	c.t.Helper()
	brokertest.Until(c.t, fmt.Sprint("it holds ", want, " cards"), func() bool { return len(c.Cards()) == want })
}

func (c choosy) untilResolved(p replica) {
	c.t.Helper()
	brokertest.Until(c.t, p.owner.String()+" is trusted", func() bool {
		return brokertest.Next(c.t, resolve(c.Registry, 1, func() error { return p.verify(c.Registry) })) == nil
	})
}

func TestItNarrowsAtThe65thComponentToThoseInUse(t *testing.T) {
	c := newChoosy(t, registry.Interest{Peers: []trustcard.Component{billing}})
	gateway, peer, used := c.announce(web), c.announce(billing), c.announce(agentNamed("used", 0))
	var unused replica
	for n := range 61 {
		unused = c.announce(agentNamed("unused", n))
	}
	c.untilHolding(64)
	check(t, used.verify(c.Registry))
	if c.Crowded() || c.conn.count("trust/*/*") != 1 {
		t.Fatal("it narrowed in a small mesh")
	}

	c.announce(agentNamed("last", 0))
	c.untilListening("trust/*/*", 0)
	c.untilHolding(3)
	check(t, errors.Join(gateway.verify(c.Registry), peer.verify(c.Registry), used.verify(c.Registry)))
	wantError(t, unused.verify(c.Registry), noCard)

	c.untilListening("trust/agent/", 2)
	c.untilTrusted(c.Registry, c.announce(web), c.announce(billing), c.announce(used.owner))
	wantError(t, used.verify(c.Registry), unlisted)
}

func TestWithoutAnInterestItFollowsAll(t *testing.T) {
	m := newMesh(t)
	c := choosy{mesh: m, Registry: m.follow(), tap: m.Dial(t, brokertest.Tap)}
	for n := range 200 {
		c.announce(agentNamed("agent", n))
	}
	c.untilHolding(200)
}

func TestACardIsFollowedWhileItIsUsed(t *testing.T) {
	c := newChoosy(t, large)
	c.Sync(t.Context(), billing)
	c.untilListening("trust/agent/", 1)
	var agent replica
	pass := func(d time.Duration) {
		c.advance(d)
		agent = c.announce(billing)
		brokertest.Until(t, "the card has come", func() bool {
			cards := c.Cards()
			return len(cards) == 1 && cards[0].IssuedAt.Equal(c.now())
		})
	}
	for range 3 {
		pass(40 * time.Minute)
		check(t, agent.verify(c.Registry))
		c.Sweep()
	}
	pass(61 * time.Minute)
	c.Sweep()
	c.untilListening("trust/agent/", 0)
	wantError(t, agent.verify(c.Registry), noCard) // A card that withdrew the key would not be heard.
	c.untilResolved(c.run(billing))
}

func TestAPeerThatAnswersNoSyncIsTrustedFromItsNextCard(t *testing.T) {
	c := newChoosy(t, large)
	wantError(t, brokertest.Next(t, resolve(c.Registry, 1, madeUp(c.Registry, billing, 0))), noCard)
	c.untilListening("trust/agent/billing", 1)
	c.untilTrusted(c.Registry, c.announce(billing))
}

func TestAnAgentThatSignsAsAGatewayIsStillNamed(t *testing.T) {
	c := newChoosy(t, large)
	c.run(billing)
	posing := brokertest.Member(trustcard.Gateway, "billing").Component
	brokertest.Until(t, "its type is known", func() bool {
		unknown, _ := errors.AsType[*registry.UnknownKeyError](brokertest.Next(t, resolve(c.Registry, 1, madeUp(c.Registry, posing, 0))))
		return unknown.OtherType == trustcard.Agent
	})
	c.advance(time.Minute)
	c.Sweep()
	c.untilListening("trust/agent/", 0)
}

func TestMadeUpNamesCannotGrowTheSubscriptions(t *testing.T) {
	c := newChoosy(t, large)
	agent := c.run(billing)
	c.untilResolved(agent)
	var results []<-chan error
	for n := range 100 {
		results = append(results, resolve(c.Registry, 1, madeUp(c.Registry, brokertest.Member(trustcard.Gateway, fmt.Sprint("g", n)).Component, n)))
	}
	for _, result := range results {
		wantError(t, brokertest.Next(t, result), noCard)
	}
	c.untilListening("trust/agent/g", 32)

	c.advance(time.Second)
	for n := range 1100 {
		name := agentNamed("made-up-", n)
		brokertest.Until(t, "it is followed", func() bool { c.Sync(t.Context(), name); return c.Watches(name) })
	}
	c.untilListening("trust/agent/", 1024)
	check(t, agent.verify(c.Registry))
}

func TestTheDocumentedLimitOfFollowedCards(t *testing.T) {
	c := newChoosy(t, large)
	limittest.Run(t, nil, limittest.Limit{
		What: "Cards followed on demand in a large mesh", Refusal: "no longer", Heavy: true, Default: "registry/limits.go maxWatches",
		Try: func(t *testing.T, n int) error {
			kind := fmt.Sprint("of-", n, "-")
			for i := range n {
				c.advance(time.Millisecond)
				brokertest.Until(t, "it is followed", func() bool { c.Sync(t.Context(), agentNamed(kind, i)); return c.Watches(agentNamed(kind, i)) })
			}
			if !c.Watches(agentNamed(kind, 0)) {
				return errors.New("the first is no longer followed")
			}
			return nil
		},
	})
}

func TestACallerLearnsThatItsCalleesKeyIsRevoked(t *testing.T) {
	c := newChoosy(t, large)
	agent, service := c.run(billing), c.announce(iam)
	c.publish(service.seal(c.now(), revwire.Purpose, whole(1, entries(registry.Revocation{Kind: registry.RevokedKey, Name: agent.keys.Current().ID()}))))
	brokertest.Until(t, "the replica is revoked", func() bool { return c.ReplicaRevoked(billing, agent.instance) })
}

// answerAside answers each sync request with the list, until the registry holds it and listens aside no more.
func (c choosy) answerAside(service replica, u revwire.Update) {
	c.t.Helper()
	m := service.seal(c.now(), revwire.Purpose, u)
	m.Topic = ns.RevocationsAside(service.owner)
	brokertest.Until(c.t, "it has the list", func() bool {
		c.publish(m)
		return c.RevocationsVersion() == u.Version && c.conn.count("revocations/*") == 0 && c.conn.count("revocations/"+service.owner.ID()) == 1
	})
	check(c.t, c.RevocationsCurrentNow())
}

func TestItListensAsideOnlyWhileItNeedsTheList(t *testing.T) {
	c := newChoosy(t, large)
	service := c.announce(iam)
	c.answerAside(service, whole(1, tasks("first")))
	c.publish(service.seal(c.now(), revwire.Purpose, revwire.Update{Version: 2, Since: 1, Revocations: tasks("changed")}))
	brokertest.Until(t, "the change applies", func() bool { return c.Revoked(registry.RevokedTask, "changed") })

	c.publish(service.seal(c.now(), revwire.Purpose, revwire.Update{Version: 3, Since: 3}))
	c.answerAside(service, whole(3, tasks("missed")))

	other := c.announce(brokertest.Member(trustcard.IAM, "other").Component)
	gateway := newReplica(web, "a")
	c.publish(brokertest.Must(trustcard.Card{
		Namespace: ns, Component: web, IAM: "other", Keys: gateway.keys.PublicKeys(c.now()), IssuedAt: c.now(), ExpiresAt: c.now().Add(life),
	}.Message(trustcard.Seconds)))
	c.answerAside(other, whole(4, tasks("of another service")))
	c.untilListening("revocations/", 1)
}

func TestAnAnswerWithItsOwnVersionEndsADoubt(t *testing.T) {
	c := newChoosy(t, large)
	service := c.announce(iam)
	c.answerAside(service, whole(1, tasks("first")))
	asks := brokertest.Listen(t, c.tap, ns.SyncAll(trustcard.IAM).Filter())
	c.publish(service.seal(c.now(), revwire.Purpose, revwire.Update{Version: 3, Since: 2, Revocations: tasks("third")}))
	for brokertest.Next(t, asks).Properties.Get(revwire.PropHeld) != "iam/1" {
		t.Log("a request from before the list came")
	}
	c.untilListening("revocations/*", 1)

	// The change that was missed comes late, so it has the newest version without a whole list.
	hear := func(u revwire.Update) { check(t, c.AcceptRevocations(service.seal(c.now(), revwire.Purpose, u))) }
	hear(revwire.Update{Version: 1, Since: 1, Answer: true})
	hear(revwire.Update{Version: 3, Since: 3, Answer: true})
	hear(revwire.Update{Version: 2, Since: 1, Revocations: tasks("second")})
	hear(revwire.Update{Version: 3, Since: 2, Revocations: tasks("third")})
	hear(revwire.Update{Version: 3, Since: 3})
	if !c.WantsList() {
		t.Fatal("the doubt ended on a plain heartbeat, or on an answer with another version")
	}
	c.answerAside(service, revwire.Update{Version: 3, Since: 3, Answer: true})
}

func TestAChangeThatOvertakesTheWholeListIsKept(t *testing.T) {
	l := newListed(t, registry.Config{})
	l.hear(revwire.Update{Version: 20, Since: 10, Revocations: tasks("b"), Lifted: tasks("a")})
	l.hear(revwire.Update{Version: 40, Since: 30, Revocations: tasks("d"), Lifted: tasks("b")})
	l.hear(whole(10, tasks("a")))
	l.holds(20, "b d") // Past the gap it revokes, and lifts nothing.
	l.hear(whole(30, tasks("b", "c")))
	l.holds(40, "c d")
}
