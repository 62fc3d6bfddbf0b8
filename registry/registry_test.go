package registry_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

var (
	ns      = brokertest.Must(trustcard.ParseNamespace(brokertest.Namespace))
	web     = brokertest.Member(trustcard.Gateway, "web").Component
	iam     = brokertest.Member(trustcard.IAM, "iam").Component
	billing = brokertest.Member(trustcard.Agent, "billing").Component
)

func Example() {
	ns, _ := trustcard.ParseNamespace("acme/prod")
	web, _ := trustcard.NewComponent(trustcard.Gateway, "web")
	keys, _ := trustcard.EphemeralKeyRing()
	now := time.Now()
	card, _ := trustcard.Card{
		Namespace: ns, Component: web, Keys: keys.PublicKeys(now), IssuedAt: now, ExpiresAt: now.Add(5 * time.Minute),
	}.Message(trustcard.Seconds)

	r := registry.New(registry.Config{Namespace: ns})
	if err := r.Accept(card); err != nil {
		panic(err)
	}
	signature, _ := keys.Current().Sign("hello")
	fmt.Println(r.Verify(web, keys.Current().ID(), "hello", signature))
	fmt.Println(r.Verify(web, keys.Current().ID(), "goodbye", signature))
	// Output:
	// <nil>
	// the signature does not hold
}

// clock moves only when told to.
type clock struct{ elapsed atomic.Int64 }

func (c *clock) now() time.Time          { return time.Unix(1_800_000_000, c.elapsed.Load()) }
func (c *clock) advance(d time.Duration) { c.elapsed.Add(int64(d)) }

// replica is an instance of a component, with a key of its own.
type replica struct {
	owner    trustcard.Component
	instance trustcard.Instance
	keys     *trustcard.KeyRing
}

func newReplica(owner trustcard.Component, instance string) replica {
	return replica{owner, brokertest.Must(trustcard.ParseInstance(instance)), brokertest.Must(trustcard.EphemeralKeyRing())}
}

func (p replica) card(issued time.Time, life time.Duration) broker.Message {
	return brokertest.Must(trustcard.Card{
		Namespace: ns, Component: p.owner, Instance: p.instance, Keys: p.keys.PublicKeys(issued), IssuedAt: issued, ExpiresAt: issued.Add(life),
	}.Message(trustcard.Seconds))
}

func (p replica) verify(r *registry.Registry) error {
	return r.Verify(p.owner, p.keys.Current().ID(), "input", brokertest.Must(p.keys.Current().Sign("input")))
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, reason string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), reason) {
		t.Errorf("got the error %v, want %q", err, reason)
	}
}

func byHand(maxComponents int) (*registry.Registry, *clock) {
	c := &clock{}
	return registry.New(registry.Config{Namespace: ns, Now: c.now, MaxComponents: maxComponents}), c
}

const (
	life     = 5 * time.Minute
	noCard   = "has no live card"
	unlisted = "lists the key"
)

func TestARefusedCardLeavesTheStoredOne(t *testing.T) {
	r, c := byHand(0)
	held, other := newReplica(web, "a"), newReplica(web, "a")
	check(t, r.Accept(held.card(c.now(), life)))
	with := func(header string) broker.Message {
		m := other.card(c.now(), life)
		m.Properties = m.Properties.With(header, "1")
		return m
	}
	moved := newReplica(billing, "a").card(c.now(), life)
	moved.Topic = ns.Card(web)
	for _, bad := range []struct {
		card   broker.Message
		reason string
	}{
		{other.card(c.now().Add(-life), life), "expired at 2027-01-15T08:00:00Z, and our clock says"},
		{other.card(c.now().Add(301*time.Second), life), "issued in the future"},
		{other.card(c.now().Add(-time.Second), life), "before the one held"},
		{moved, "its topic belongs to gateway/web"},
		{broker.Message{Topic: ns.Card(web)}, "invalid JSON"},
		{with("Nats-Stream"), "JetStream"},
		{with("nats-subject"), "JetStream"},
		{with("NATS-SEQUENCE"), "JetStream"},
		{with("Nats-Last-Sequence"), "JetStream"},
		{with("Nats-Time-Stamp"), "JetStream"},
	} {
		wantError(t, r.Accept(bad.card), bad.reason)
		check(t, held.verify(r))
		wantError(t, other.verify(r), unlisted)
	}
	check(t, r.Accept(with("Nats-Msg-Id")))
	check(t, r.Accept(other.card(c.now().Add(300*time.Second), life)))
}

func TestEntriesAreKeyedByTypeAndID(t *testing.T) {
	r, c := byHand(0)
	gateway, namesake := newReplica(web, "a"), newReplica(brokertest.Member(trustcard.Agent, "web").Component, "a")
	posing := replica{owner: web, keys: namesake.keys}
	check(t, r.Accept(namesake.card(c.now(), life)))
	wantError(t, posing.verify(r), "on a topic of type agent, not gateway")

	check(t, r.Accept(gateway.card(c.now(), life)))
	check(t, errors.Join(gateway.verify(r), namesake.verify(r)))
	if unknown, ok := errors.AsType[*registry.UnknownKeyError](posing.verify(r)); !ok || !unknown.HasCard || unknown.OtherType != "" {
		t.Errorf("an agent's key as the gateway's: %+v", unknown)
	}
}

func TestInstances(t *testing.T) {
	r, c := byHand(0)
	sibling := newReplica(web, "sibling")
	check(t, r.Accept(sibling.card(c.now(), life)))
	for _, instance := range []string{"a", ""} {
		older, newer := newReplica(web, instance), newReplica(web, instance)
		check(t, r.Accept(older.card(c.now().Add(-time.Minute), life)))
		check(t, older.verify(r))
		check(t, r.Accept(newer.card(c.now(), life)))
		check(t, errors.Join(newer.verify(r), sibling.verify(r)))
		wantError(t, older.verify(r), unlisted)
	}
	if got := len(r.Cards()); got != 3 {
		t.Errorf("it holds %d cards", got)
	}
}

func TestReplicasThatShareAKid(t *testing.T) {
	r, c := byHand(0)
	replicas := []replica{newReplica(web, "a"), newReplica(web, "b"), newReplica(web, "unheard")}
	for _, p := range replicas[:2] {
		m := p.card(c.now(), life)
		m.Body = bytes.Replace(m.Body, []byte(p.keys.Current().ID()), []byte("fixed"), 1)
		check(t, r.Accept(m))
	}
	for i, want := range []error{nil, nil, registry.ErrBadSignature} {
		if err := r.Verify(web, "fixed", "input", brokertest.Must(replicas[i].keys.Current().Sign("input"))); !errors.Is(err, want) {
			t.Errorf("replica %d: got %v, want %v", i, err, want)
		}
	}
}

func TestTrustEnds(t *testing.T) {
	for claimed, trusted := range map[time.Duration]time.Duration{life: life, 1000 * time.Hour: time.Hour} {
		r, c := byHand(0)
		p := newReplica(web, "a")
		card := p.card(c.now(), claimed)
		check(t, r.Accept(card))
		c.advance(trusted - 1)
		if err, held := p.verify(r), r.Sweep(); err != nil || held != 1 {
			t.Errorf("just before %s: %v, with %d components", trusted, err, held)
		}
		c.advance(1)
		wantError(t, p.verify(r), noCard)
		if cards, held := r.Cards(), r.Sweep(); len(cards) != 0 || held != 0 {
			t.Errorf("after %s it lists %v and holds %d components", trusted, cards, held)
		}
		if claimed > trusted { // Hearing the card again starts another hour.
			check(t, r.Accept(card))
			check(t, p.verify(r))
		}
	}
}

func TestComponentLimit(t *testing.T) {
	r, c := byHand(2)
	known, third := newReplica(web, "a"), newReplica(billing, "a")
	check(t, errors.Join(r.Accept(known.card(c.now(), life)), r.Accept(newReplica(iam, "a").card(c.now(), life))))
	wantError(t, r.Accept(third.card(c.now(), life)), "limit of 2 components")
	check(t, r.Accept(known.card(c.now(), 2*life)))

	c.advance(life)
	check(t, r.Accept(third.card(c.now(), life)))
	check(t, errors.Join(known.verify(r), third.verify(r)))
}

func TestPastTheInstanceLimitTheLongestUnheardGoes(t *testing.T) {
	t.Parallel()
	r, c := byHand(0)
	var replicas []replica
	for i := range 257 {
		replicas = append(replicas, newReplica(web, fmt.Sprint(i)))
		check(t, errors.Join(r.Accept(replicas[i].card(c.now(), life)), r.Accept(replicas[0].card(c.now(), life))))
	}
	check(t, errors.Join(replicas[0].verify(r), replicas[2].verify(r), replicas[256].verify(r)))
	wantError(t, replicas[1].verify(r), unlisted)
}
