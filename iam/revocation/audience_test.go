package revocation_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// asker sends sync requests to the IAM service of a mesh with logins for 65 components.
type asker struct {
	service
	t           *testing.T
	broker      *brokertest.Broker
	conn        broker.Conn
	lists       <-chan broker.Message
	main, aside broker.Topic
}

func newAsker(t *testing.T, edit func(*acl.Grant)) asker {
	t.Parallel()
	members := []acl.Member{brokertest.Member(trustcard.IAM, "iam")}
	for n := range 64 {
		members = append(members, brokertest.Member(trustcard.Agent, fmt.Sprint("a", n)))
	}
	b := brokertest.Start(t, brokertest.Config{Members: members, Edit: edit})
	a := asker{t: t, broker: b, conn: b.Dial(t, brokertest.Tap), main: b.Namespace.Revocations(members[0].Component), aside: b.Namespace.RevocationsAside(members[0].Component)}
	a.lists = brokertest.Listen(t, a.conn, b.Namespace.AllRevocations())
	a.service = open(t, b, newFile(t), identity.Config{Settings: identity.Settings{CardInterval: 10 * time.Minute, RevocationsMaxAge: time.Hour}})
	brokertest.Next(t, a.lists)
	return a
}

func (a asker) crowd() {
	now, keys := time.Now(), brokertest.Must(trustcard.EphemeralKeyRing())
	for n := range 65 {
		must(a.t, a.conn.Publish(a.t.Context(), brokertest.Must(trustcard.Card{
			Namespace: a.Namespace(), Component: brokertest.Member(trustcard.Agent, fmt.Sprint("a", n)).Component,
			Keys: keys.PublicKeys(now), IssuedAt: now, ExpiresAt: now.Add(time.Hour),
		}.Message(trustcard.Seconds))))
	}
	brokertest.Until(a.t, "the mesh is large", a.Registry().Crowded)
}

func (a asker) ask(aside string, want broker.Topic) {
	a.t.Helper()
	must(a.t, a.conn.Publish(a.t.Context(), broker.Message{
		Topic: a.Namespace().SyncAll(trustcard.IAM), Properties: broker.Properties{}.With(revwire.PropAside, aside),
	}))
	if got := brokertest.Next(a.t, a.lists).Topic; got != want {
		a.t.Fatalf("the list came on %s, want %s", got, want)
	}
}

func TestOnlyALargeMeshIsAnsweredAside(t *testing.T) {
	a := newAsker(t, nil)
	a.ask(revwire.Yes, a.main)
	a.crowd()
	a.lists = brokertest.Listen(t, a.conn, a.aside.Filter())
	a.ask(revwire.Yes, a.aside)
}

func TestPlainRequestsReachALargeMeshOnlySoOften(t *testing.T) {
	a := newAsker(t, nil)
	a.crowd()
	a.lists = brokertest.Listen(t, a.conn, a.main.Filter())
	a.ask("", a.main)
	a.lists = brokertest.Listen(t, a.conn, a.aside.Filter())
	brokertest.Until(t, "the answer goes aside", func() bool {
		must(t, a.conn.Publish(t.Context(), broker.Message{Topic: a.Namespace().SyncAll(trustcard.IAM)}))
		return len(a.lists) > 0
	})
}

func TestWithoutTheGrantEveryoneGetsTheList(t *testing.T) {
	a := newAsker(t, func(g *acl.Grant) {
		g.Publish = slices.DeleteFunc(g.Publish, func(f broker.Filter) bool { return f.String() == brokertest.Namespace+"/a2a/v1/revocations/_iam" })
	})
	a.crowd()
	brokertest.Until(t, "the denial is logged", func() bool {
		must(t, a.conn.Publish(t.Context(), broker.Message{
			Topic: a.Namespace().SyncAll(trustcard.IAM), Properties: broker.Properties{}.With(revwire.PropAside, revwire.Yes),
		}))
		return a.Log.FilterMessageSnippet("to the topic aside").Len() > 0
	})
	a.lists = brokertest.Listen(t, a.conn, a.main.Filter())
	a.ask(revwire.Yes, a.main)
}

func (a asker) next() (u revwire.Update) {
	a.t.Helper()
	must(a.t, json.Unmarshal(brokertest.Next(a.t, a.lists).Body, &u))
	return u
}

func (a asker) askHolding(list string) {
	must(a.t, a.conn.Publish(a.t.Context(), broker.Message{
		Topic: a.Namespace().SyncAll(trustcard.IAM), Properties: broker.Properties{}.With(revwire.PropAside, revwire.Yes).With(revwire.PropHeld, list),
	}))
}

func TestWhoHoldsTheListGetsOnlyItsVersion(t *testing.T) {
	a := newAsker(t, nil)
	a.crowd()
	a.lists = brokertest.Listen(t, a.conn, a.aside.Filter())
	a.askHolding("")
	version := a.next().Version
	current := revwire.Name("iam", version)
	for _, held := range []string{revwire.Name("iam", version-1), revwire.Name("other", version)} {
		if a.askHolding(held); !a.next().Whole() {
			t.Errorf("one who holds %s did not get the list", held)
		}
	}
	a.askHolding(current)
	if u := a.next(); u.Whole() || !u.Answer || u.Version != version {
		t.Errorf("one who holds the list got %+v", u)
	}

	for _, held := range []string{current, "", current} { // Most likely within one cooldown.
		a.askHolding(held)
	}
	for !a.next().Whole() {
		t.Log("one request was answered by itself")
	}
}

func TestALargeMeshLearnsWhatWasRevokedDuringAnOutage(t *testing.T) {
	a := newAsker(t, nil)
	a.crowd()
	reader := brokertest.Must(registry.Follow(t.Context(), a.broker.Dial(t, "a0"), registry.Config{
		Namespace: a.Namespace(), IAM: "iam", Interest: &registry.Interest{MeshSize: 65},
	}))
	t.Cleanup(reader.Close)
	must(t, a.Revoke(t.Context(), task("before")))
	awaitTask(t, reader, "before", true)
	a.broker.Stop()
	brokertest.Until(t, "the service has lost the broker", func() bool { return !a.Conn().Connected() })
	if err := a.Revoke(t.Context(), task("during")); !errors.Is(err, broker.ErrDisconnected) {
		t.Errorf("Revoke gave %v", err)
	}
	a.broker.Restart(t)
	awaitTask(t, reader, "during", true)
}
