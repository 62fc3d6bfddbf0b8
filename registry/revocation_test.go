package registry_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/internal/signeddata"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// listed is a registry fed by hand, and an IAM service whose card it has.
type listed struct {
	*registry.Registry
	clock
	tb      testing.TB
	service replica
}

func newListed(tb testing.TB, cfg registry.Config) *listed {
	l := &listed{tb: tb, service: newReplica(iam, "a")}
	cfg.Namespace, cfg.Now = ns, l.now
	l.Registry = registry.New(cfg)
	l.must(l.Accept(l.service.card(l.now(), time.Hour)))
	return l
}

func (l *listed) must(err error) {
	l.tb.Helper()
	if err != nil {
		l.tb.Fatal(err)
	}
}

func (l *listed) hear(u revwire.Update) {
	l.tb.Helper()
	l.must(l.AcceptRevocations(l.service.seal(l.now(), revwire.Purpose, u)))
}

func (l *listed) holds(version int64, names string) {
	l.tb.Helper()
	got, list := l.Revocations()
	if got != version || namesOf(list) != names {
		l.tb.Fatalf("the list is version %d with %q, want %d with %q", got, namesOf(list), version, names)
	}
}

func (l *listed) isCurrent(want bool) {
	l.tb.Helper()
	if err := l.RevocationsCurrent(); (err == nil) != want || !want && !errors.Is(err, registry.ErrRevocationsStale) {
		l.tb.Fatalf("RevocationsCurrent gave %v, want current: %v", err, want)
	}
}

func namesOf(list []registry.Revocation) string {
	var names []string
	for _, e := range list {
		names = append(names, e.Name)
	}
	return strings.Join(names, " ")
}

func (p replica) seal(now time.Time, purpose string, u revwire.Update) broker.Message {
	body := brokertest.Must(json.Marshal(u))
	signature := brokertest.Must(signeddata.Statement{Namespace: ns, Signer: p.owner, Purpose: purpose, Data: body}.Sign(p.keys.Current(), now))
	return broker.Message{Topic: ns.Revocations(p.owner), Properties: broker.Properties{{Name: revwire.PropSignature, Value: signature}}, Body: body}
}

func entries(list ...registry.Revocation) json.RawMessage { return brokertest.Must(json.Marshal(list)) }

func tasks(names ...string) json.RawMessage {
	list := []registry.Revocation{}
	for _, name := range names {
		list = append(list, registry.Revocation{Kind: registry.RevokedTask, Name: name})
	}
	return entries(list...)
}

func whole(version int64, list json.RawMessage) revwire.Update {
	return revwire.Update{Version: version, List: "l", Part: 1, Parts: 1, Revocations: list}
}

func TestVersionsOrderTheList(t *testing.T) {
	l := newListed(t, registry.Config{})
	var told []string
	remove := l.OnRevoked(func(fresh []registry.Revocation) {
		if !l.Revoked(fresh[0].Kind, fresh[0].Name) {
			t.Errorf("told of %s before it applied", fresh[0].Name)
		}
		told = append(told, namesOf(fresh))
	})
	l.hear(whole(10, tasks("a", "b")))
	l.hear(revwire.Update{Version: 20, Since: 10, Revocations: tasks("c"), Lifted: tasks("a")})
	l.holds(20, "b c")
	l.hear(whole(10, tasks("a", "b")))
	l.hear(revwire.Update{Version: 15, Since: 10, Lifted: tasks("b")})
	l.holds(20, "b c")
	l.hear(revwire.Update{Version: 40, Since: 30, Revocations: tasks("e"), Lifted: tasks("b")})
	l.holds(20, "b c e") // After a gap it revokes, and lifts nothing.
	l.hear(whole(40, tasks("c", "d", "e")))
	l.holds(40, "c d e")
	remove()
	l.hear(revwire.Update{Version: 41, Since: 40, Revocations: tasks("f")})
	if got := strings.Join(told, ","); got != "a b,c,e,d" {
		t.Errorf("told of %q", got)
	}
}

func TestManySmallChangesLoseNothing(t *testing.T) {
	l := newListed(t, registry.Config{})
	l.hear(whole(1, nil))
	const changes = 600
	for i := range int64(changes) {
		l.hear(revwire.Update{Version: i + 2, Since: i + 1, Revocations: tasks(fmt.Sprint(i))})
	}
	for i := range changes {
		if !l.Revoked(registry.RevokedTask, fmt.Sprint(i)) {
			t.Fatalf("entry %d is gone", i)
		}
	}
}

func TestPartsOfTwoReplicasAreNotMixed(t *testing.T) {
	l := newListed(t, registry.Config{})
	part := func(list string, number int, names ...string) {
		l.hear(revwire.Update{Version: 5, List: list, Part: number, Parts: 2, Revocations: tasks(names...)})
	}
	part("x", 2, "c")
	part("x", 2, "c")
	part("y", 1, "c", "a")
	l.holds(0, "")
	part("x", 1, "a", "b")
	l.holds(5, "a b c")
}

func TestEntriesCoverAndLapse(t *testing.T) {
	l := newListed(t, registry.Config{})
	at := l.now().Add(500 * time.Millisecond)
	l.hear(whole(1, entries(
		registry.Revocation{Kind: registry.RevokedUser, Name: "ada", At: at, Until: at.Add(time.Minute)},
		registry.Revocation{Kind: registry.RevokedUser, Name: "bob", IdP: "corp", At: at},
		registry.Revocation{Kind: "device", Name: "phone", At: at},
	)))
	for _, c := range []struct {
		sub, idp string
		issued   time.Time
		want     bool
	}{
		{"ada", "", at, true}, {"ada", "corp", time.Time{}, true}, {"ada", "corp", at.Add(time.Millisecond), false},
		{"bob", "corp", at, true}, {"bob", "other", at, false}, {"bob", "", at, false}, {"Ada", "", at, false},
	} {
		if got := l.UserRevoked(c.sub, c.idp, c.issued); got != c.want {
			t.Errorf("%+v: revoked is %v", c, got)
		}
	}
	l.advance(2 * time.Minute)
	if l.UserRevoked("ada", "", at) || !l.Revoked("device", "phone") || l.Revoked(registry.RevokedTask, "phone") {
		t.Error("an entry outlasts its until, or an unknown kind is lost or confused")
	}
	l.holds(1, "phone bob")
}

func TestRevokedSignersFailVerify(t *testing.T) {
	l := newListed(t, registry.Config{})
	stolen, other, agent := newReplica(web, "a"), newReplica(web, "b"), newReplica(billing, "a")
	kid := stolen.keys.Current().ID()
	renamed := stolen.card(l.now(), time.Hour)
	renamed.Body = []byte(strings.ReplaceAll(string(renamed.Body), kid, "innocent"))
	l.must(errors.Join(l.Accept(renamed), l.Accept(other.card(l.now(), time.Hour)), l.Accept(agent.card(l.now(), time.Hour))))
	verifyRenamed := func() error {
		return l.Verify(web, "innocent", "input", brokertest.Must(stolen.keys.Current().Sign("input")))
	}
	list := entries(registry.Revocation{Kind: registry.RevokedKey, Name: kid}, registry.Revocation{Kind: registry.RevokedComponent, Name: "billing"})
	l.hear(whole(1, list))
	if byKey, byID := verifyRenamed(), agent.verify(l.Registry); !errors.Is(byKey, registry.ErrRevoked) || !errors.Is(byID, registry.ErrRevoked) {
		t.Errorf("a revoked key gave %v, and a revoked component %v", byKey, byID)
	}
	l.must(other.verify(l.Registry))
	if !l.ReplicaRevoked(web, stolen.instance) || l.ReplicaRevoked(web, other.instance) || !l.ReplicaRevoked(billing, trustcard.Instance{}) {
		t.Error("ReplicaRevoked disagrees with Verify")
	}
	l.hear(revwire.Update{Version: 2, Since: 1, Lifted: list})
	l.must(errors.Join(verifyRenamed(), agent.verify(l.Registry)))
}

func TestBadListsAreRefused(t *testing.T) {
	l := newListed(t, registry.Config{})
	agent, second := newReplica(billing, "a"), newReplica(brokertest.Member(trustcard.IAM, "iam2").Component, "a")
	l.must(errors.Join(l.Accept(agent.card(l.now(), time.Hour)), l.Accept(second.card(l.now(), time.Hour))))
	l.hear(whole(1, tasks("a")))
	empty := whole(2, nil)
	seal := func(u revwire.Update) broker.Message { return l.service.seal(l.now(), revwire.Purpose, u) }
	altered, unsigned, moved, elsewhere := seal(empty), seal(empty), seal(empty), seal(empty)
	altered.Body, unsigned.Properties = seal(whole(3, nil)).Body, nil
	moved.Topic, elsewhere.Topic = ns.Revocations(second.owner), ns.Card(iam)
	for want, m := range map[string]broker.Message{
		"type agent, not iam":     agent.seal(l.now(), revwire.Purpose, empty),
		"IAM service is iam":      second.seal(l.now(), revwire.Purpose, empty),
		"for the purpose":         l.service.seal(l.now(), "trustmesh.service-response", empty),
		"in the future":           l.service.seal(l.now().Add(time.Hour), revwire.Purpose, empty),
		"for other data":          altered,
		"missing":                 unsigned,
		"no card of iam/iam2":     moved,
		"not a revocations topic": elsewhere,
		"no since above":          seal(revwire.Update{Version: 2, Since: 3}),
		"a part from 1":           seal(revwire.Update{Version: 2, List: "l", Part: 2, Parts: 1}),
		"a kind and a name":       seal(whole(2, tasks(""))),
	} {
		if err := l.AcceptRevocations(m); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
		l.holds(1, "a")
	}
}

func TestWhenAListIsRequired(t *testing.T) {
	naming := func(l *listed) broker.Message {
		return brokertest.Must(trustcard.Card{
			Namespace: ns, Component: web, IAM: "iam", Keys: l.service.keys.PublicKeys(l.now()), IssuedAt: l.now(), ExpiresAt: l.now().Add(time.Minute),
		}.Message(trustcard.Seconds))
	}
	l := newListed(t, registry.Config{})
	l.isCurrent(true)
	l.must(l.Accept(naming(l)))
	l.isCurrent(false)
	l.advance(2 * time.Minute)
	l.isCurrent(true)

	l.hear(whole(1, nil))
	old := l.service.seal(l.now(), revwire.Purpose, revwire.Update{Version: 1, Since: 1})
	l.advance(15 * time.Minute)
	l.isCurrent(true)
	l.advance(6 * time.Minute)
	l.isCurrent(false)
	l.must(l.AcceptRevocations(old))
	l.hear(revwire.Update{Version: 2, Since: 2})
	l.isCurrent(false) // Neither an old heartbeat nor one for another version helps.
	l.hear(whole(2, nil))
	l.advance(14 * time.Minute)
	l.hear(revwire.Update{Version: 2, Since: 2})
	l.advance(14 * time.Minute)
	l.isCurrent(true)

	newListed(t, registry.Config{IAM: "iam"}).isCurrent(false)
	off := newListed(t, registry.Config{IAM: "iam", IgnoreRevocations: true})
	off.must(off.Accept(naming(off)))
	off.isCurrent(true)
}

// followed is a broker on which the test plays the IAM service.
type followed struct {
	*brokertest.Broker
	clock
	t       *testing.T
	service replica
	conn    broker.Conn
	asks    <-chan broker.Message
}

func newFollowed(t *testing.T) *followed {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{{Component: iam}, {Component: billing}}})
	f := &followed{Broker: b, t: t, service: newReplica(iam, "a"), conn: b.Dial(t, "iam")}
	f.asks = brokertest.Listen(t, f.conn, ns.SyncAll(trustcard.IAM).Filter())
	return f
}

func (f *followed) follow(conn broker.Conn, cfg registry.Config) *registry.Registry {
	cfg.Namespace, cfg.Now = ns, f.now
	r := brokertest.Must(registry.Follow(f.t.Context(), conn, cfg))
	f.t.Cleanup(r.Close)
	return r
}

// answer waits for a sync, and then until the registry has taken the answer.
func (f *followed) answer(r *registry.Registry, u revwire.Update) {
	f.t.Helper()
	brokertest.Next(f.t, f.asks)
	f.publish(f.service.card(f.now(), time.Hour))
	f.publish(f.service.seal(f.now(), revwire.Purpose, u))
	brokertest.Until(f.t, "the list has come", func() bool {
		version, _ := r.Revocations()
		return version == u.Version && r.RevocationsCurrentNow() == nil
	})
}

func (f *followed) forgetAsks() {
	for len(f.asks) > 0 {
		<-f.asks
	}
}

func (f *followed) publish(m broker.Message) {
	if err := f.conn.Publish(f.t.Context(), m); err != nil {
		f.t.Fatal(err)
	}
}

// watched is a connection whose events the test raises.
type watched struct {
	broker.Conn
	raise atomic.Pointer[func(broker.Event)]
	// away is how many more times it says that the broker is gone.
	away atomic.Int32
}

func (w *watched) Connected() bool { return w.away.Add(-1) < 0 }

func (w *watched) Watch(f func(broker.Event)) func() { w.raise.Store(&f); return func() {} }

func TestDroppedRequestsHoldNoOthers(t *testing.T) {
	f := newFollowed(t)
	conn := &watched{Conn: f.Dial(t, "billing")}
	r := f.follow(conn, registry.Config{})
	f.answer(r, whole(1, nil))
	check(t, r.RevocationsCurrent())
	(*conn.raise.Load())(broker.Event{Kind: broker.Dropped, Filter: ns.Requests(billing)[0]})
	check(t, r.RevocationsCurrentNow())
}

func TestAPossibleLossHoldsRequestsAndFetchesTheList(t *testing.T) {
	for name, lose := range map[string]func(*followed, *watched, *registry.Registry){
		"dropped": func(_ *followed, w *watched, _ *registry.Registry) {
			(*w.raise.Load())(broker.Event{Kind: broker.Dropped})
		},
		"a list dropped": func(_ *followed, w *watched, _ *registry.Registry) {
			(*w.raise.Load())(broker.Event{Kind: broker.Dropped, Filter: ns.AllRevocations()})
		},
		"a card dropped": func(_ *followed, w *watched, _ *registry.Registry) {
			(*w.raise.Load())(broker.Event{Kind: broker.Dropped, Filter: ns.Card(web).Filter()})
		},
		"reconnected": func(_ *followed, w *watched, _ *registry.Registry) {
			(*w.raise.Load())(broker.Event{Kind: broker.Reconnected})
		},
		"back, with the event still to come": func(f *followed, w *watched, r *registry.Registry) {
			w.away.Store(1)
			brokertest.Until(f.t, "requests are held", func() bool { return r.RevocationsCurrentNow() != nil })
		},
		"gap": func(f *followed, _ *watched, r *registry.Registry) {
			version, _ := r.Revocations()
			_ = r.AcceptRevocations(f.service.seal(f.now(), revwire.Purpose, revwire.Update{Version: version + 1, Since: version + 1}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFollowed(t)
			conn := &watched{Conn: f.Dial(t, "billing")}
			r := f.follow(conn, registry.Config{})
			f.answer(r, whole(1, nil))
			lose(f, conn, r)
			saw := make(chan bool, 1)
			r.Resolve(1, r.RevocationsCurrentNow, func(err error) { saw <- err == nil && r.Revoked(registry.RevokedTask, "lost") })
			if err := r.AcceptRevocations(f.service.seal(f.now(), revwire.Purpose, whole(2, tasks("lost")))); err != nil || !brokertest.Next(t, saw) {
				t.Fatalf("the request was judged by the old list; error %v", err)
			}
			f.forgetAsks()
			lose(f, conn, r)
			f.answer(r, whole(3, nil))
		})
	}
}

func TestHalfWayToStaleLeadsToASync(t *testing.T) {
	f := newFollowed(t)
	r := f.follow(f.Dial(t, "billing"), registry.Config{})
	f.answer(r, whole(1, nil))
	f.forgetAsks()
	f.advance(8 * time.Minute)
	f.answer(r, whole(2, nil))
}

func TestTheListOutlastsARestart(t *testing.T) {
	f := newFollowed(t)
	conn, cfg := f.Dial(t, "billing"), registry.Config{RevocationsFile: filepath.Join(t.TempDir(), "state", "revocations.json")}
	first := f.follow(conn, cfg)
	f.answer(first, whole(7, entries(registry.Revocation{Kind: "device", Name: "phone"})))
	first.Close()

	second := f.follow(conn, cfg)
	if err := second.RevocationsCurrent(); err != nil || !second.Revoked("device", "phone") {
		t.Fatalf("with the IAM service away, the stored list does not serve: %v", err)
	}
	_ = second.Accept(f.service.card(f.now(), time.Hour))
	if err := second.AcceptRevocations(f.service.seal(f.now(), revwire.Purpose, whole(6, nil))); err != nil || !second.Revoked("device", "phone") {
		t.Fatalf("an older list won; error %v", err)
	}
	f.advance(16 * time.Minute)
	if err := second.RevocationsCurrent(); !errors.Is(err, registry.ErrRevocationsStale) {
		t.Fatalf("the restart made the list young again: %v", err)
	}
}

func TestStoredListsThatCannotBeRead(t *testing.T) {
	f := newFollowed(t)
	conn := f.Dial(t, "billing")
	holding := func(text string) registry.Config {
		path := filepath.Join(t.TempDir(), "revocations.json")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return registry.Config{Namespace: ns, RevocationsFile: path}
	}
	if _, err := registry.Follow(t.Context(), conn, holding(`{"format":2,"version":"new"}`)); err == nil || !strings.Contains(err.Error(), "upgrade trustmesh") {
		t.Errorf("a newer format gave %v", err)
	}
	for _, text := range []string{"", `{"format":1,"vers`, `{"format":1,"namespace":"other","iam":"iam","version":9,"revocations":[]}`} {
		r := f.follow(conn, holding(text))
		if version, _ := r.Revocations(); version != 0 || r.RevocationsCurrentNow() == nil {
			t.Errorf("after %q the registry has version %d, or does without a list", text, version)
		}
		f.answer(r, whole(1, nil))
		r.Close()
	}
}

// BenchmarkRevoked looks up a name that is not in the list, as nearly every lookup does.
func BenchmarkRevoked(b *testing.B) {
	for _, size := range []int{100, 100_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			l, names := newListed(b, registry.Config{}), make([]string, size)
			for i := range names {
				names[i] = trustcard.NewTaskID().String()
			}
			l.hear(whole(1, tasks(names...)))
			for i := 0; b.Loop(); i++ {
				if l.Revoked(registry.RevokedToken, names[i%size]) {
					b.Fatal("a task's entry covers a token")
				}
			}
		})
	}
}
