package discovery_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/discovery"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { callertest.Main(m) }

type world struct {
	*brokertest.Broker
	t         *testing.T
	web       callertest.Member
	directory *discovery.Directory
}

func newWorld(t *testing.T) world {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{
		brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.Agent, "billing"), brokertest.Member(trustcard.Agent, "rogue"),
	}})
	web := callertest.Join(t, b, trustcard.Gateway, "web", identity.Config{})
	directory := discovery.NewDirectory(web.Member, func(id string) bool { return id == "legacy" })
	t.Cleanup(directory.Close)
	return world{b, t, web, directory}
}

func (w world) agent(id string, clock time.Duration) callertest.Member {
	return callertest.Join(w.t, w.Broker, trustcard.Agent, id, identity.Config{Now: func() time.Time { return time.Now().Add(clock) }})
}

func (w world) announce(by callertest.Member, name, description string) {
	if err := discovery.Announce(w.t.Context(), by.Member, a2a.AgentCard{Name: name, Description: description}); err != nil {
		w.t.Error(err)
	}
}

// learn announces a card until the directory has it.
func (w world) learn(by callertest.Member, id, description string) {
	brokertest.Until(w.t, "the card is known", func() bool {
		w.announce(by, id, description)
		card, err := w.directory.Lookup(w.t.Context(), callertest.Agent(id))
		return err == nil && card.Description == description
	})
}

func claiming(id string, signed bool) callertest.Tamper {
	return func(m broker.Message) []broker.Message {
		if m.Properties = m.Properties.With("agentId", id); !signed {
			m.Properties = nil
		}
		return []broker.Message{m}
	}
}

func TestForgedCardsLeaveTheRealOne(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		sender, cause string
		clock         time.Duration
		tamper        callertest.Tamper
	}{
		"signed by another agent": {"rogue", "the signature", 0, claiming("billing", true)},
		"unsigned":                {"rogue", "missing", 0, claiming("billing", false)},
		"older":                   {"billing", "out of date", -time.Minute, claiming("billing", true)},
		"altered": {"billing", "other data", 0, func(m broker.Message) []broker.Message {
			m.Body = []byte(strings.Replace(string(m.Body), "forged", "edited", 1))
			return []broker.Message{m}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.learn(w.agent("billing", 0), "billing", "real")
			sender := w.agent(c.sender, c.clock)
			sender.Wire.Tamper(c.tamper)
			w.announce(sender, "billing", "forged")
			w.web.Log.Await(t, "refused an agent card", c.cause)
			if card, err := w.directory.Lookup(t.Context(), callertest.Agent("billing")); err != nil || card.Description != "real" {
				t.Errorf("got %q, %v", card.Description, err)
			}
		})
	}
}

func TestUnsignedCardCountsForAMarkedAgent(t *testing.T) {
	w := newWorld(t)
	sender := w.agent("rogue", 0)
	sender.Wire.Tamper(claiming("legacy", false))
	w.learn(sender, "legacy", "plain")
}

func TestCardCountsOnlyForItsSigner(t *testing.T) {
	w := newWorld(t)
	rogue := w.agent("rogue", 0)
	w.learn(rogue, "rogue", "own")
	w.announce(rogue, "billing", "forged")
	if _, err := w.directory.Lookup(t.Context(), callertest.Agent("billing")); err == nil || !strings.Contains(err.Error(), "has not published") {
		t.Errorf("got %v", err)
	}
}

// counting counts the subscriptions to the discovery topic.
type counting struct {
	broker.Conn
	listening atomic.Int32
}

func (c *counting) Subscribe(ctx context.Context, s broker.Subscription) (func(), error) {
	unsubscribe, err := c.Conn.Subscribe(ctx, s)
	if err != nil || !strings.HasSuffix(s.Filter.String(), "agentcards") {
		return unsubscribe, err
	}
	c.listening.Add(1)
	return func() { unsubscribe(); c.listening.Add(-1) }, nil
}

func TestInALargeMeshAnAgentListensOnlyForTheCardThatItWants(t *testing.T) {
	w := newWorld(t)
	var ahead atomic.Int64
	conn := &counting{Conn: w.Dial(t, "rogue")}
	reader := brokertest.Must(identity.Join(t.Context(), conn, identity.Config{
		Namespace: w.Namespace, Component: callertest.Agent("rogue"), Interest: &registry.Interest{MeshSize: 1000},
		Now: func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) },
	}))
	t.Cleanup(reader.Close)
	directory := discovery.NewDirectory(reader, func(id string) bool { return id == "legacy" })
	t.Cleanup(directory.Close)
	billing, legacy := w.agent("billing", 0), w.agent("billing", 0)
	legacy.Wire.Tamper(claiming("legacy", false))
	learn := func(description string) {
		brokertest.Until(t, "it has the card", func() bool {
			w.announce(legacy, "legacy", "unwanted")
			w.announce(billing, "billing", description)
			card, err := directory.Lookup(t.Context(), callertest.Agent("billing"))
			return err == nil && card.Description == description
		})
		brokertest.Until(t, "it listens no more", func() bool {
			w.announce(legacy, "legacy", "unwanted")
			return conn.listening.Load() == 0
		})
	}
	learn("first")
	ahead.Store(int64(61 * time.Second))
	learn("changed")
	ended, cancel := context.WithCancel(t.Context())
	cancel() // So that it answers only from what it holds.
	if card, err := directory.Lookup(ended, callertest.Agent("legacy")); err == nil {
		t.Errorf("it kept a card that nobody had asked for: %q", card.Description)
	}
}
