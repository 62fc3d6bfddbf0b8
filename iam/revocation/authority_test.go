package revocation_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/revocation"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

var needsList = identity.Config{Settings: identity.Settings{IAM: "iam"}}

func Example() {
	stage := callertest.NewStage()
	defer stage.Close()
	dir, _ := os.MkdirTemp("", "example")
	defer func() { _ = os.RemoveAll(dir) }()
	ctx, member := context.Background(), callertest.Join(stage, stage.Broker, trustcard.IAM, "iam", identity.Config{}).Member

	authority, err := revocation.Open(ctx, member, filepath.Join(dir, "revocations.db"))
	if err != nil {
		panic(err)
	}
	defer func() { _ = authority.Close() }()
	fmt.Println(authority.Revoke(ctx, registry.Revocation{Kind: registry.RevokedComponent, Name: "billing"}))

	web := callertest.Join(stage, stage.Broker, trustcard.Gateway, "web", identity.Config{Settings: identity.Settings{IAM: "iam"}})
	fmt.Println(web.Registry().Revoked(registry.RevokedComponent, "billing"))
	// Output:
	// <nil>
	// true
}

func newBroker(t *testing.T, cfg brokertest.Config) *brokertest.Broker {
	cfg.Members = []acl.Member{brokertest.Member(trustcard.IAM, "iam"), brokertest.Member(trustcard.Gateway, "web")}
	return brokertest.Start(t, cfg)
}

func newFile(tb testing.TB) string { return filepath.Join(tb.TempDir(), "revocations.db") }

type service struct {
	callertest.Member
	*revocation.Authority
}

func open(tb testing.TB, b *brokertest.Broker, location string, cfg identity.Config) service {
	tb.Helper()
	s := service{Member: callertest.Join(tb, b, trustcard.IAM, "iam", cfg)}
	s.Authority = brokertest.Must(revocation.Open(tb.Context(), s.Member.Member, location))
	tb.Cleanup(func() { _ = s.Close() })
	return s
}

func (s service) manage(t *testing.T, operation, body string) (string, error) {
	result, err := s.Around(iam.DenyAll()).Manage(t.Context(), iam.Identity{}, operation, json.RawMessage(body))
	return string(result), err
}

func task(name string) registry.Revocation {
	return registry.Revocation{Kind: registry.RevokedTask, Name: name}
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func awaitTask(t *testing.T, r *registry.Registry, name string, revoked bool) {
	t.Helper()
	brokertest.Until(t, fmt.Sprintf("%s is revoked: %v", name, revoked), func() bool { return r.Revoked(registry.RevokedTask, name) == revoked })
}

func wantRefusal(t *testing.T, err error, typ iam.ErrorType, text string) {
	t.Helper()
	if refusal, ok := errors.AsType[*iam.Error](err); !ok || refusal.Type != typ || !strings.Contains(refusal.Message, text) {
		t.Errorf("got %v, want %s with %q", err, typ, text)
	}
}

func TestReplicasShareOneList(t *testing.T) {
	t.Parallel()
	pgtest.Each(t, func(t *testing.T, location string) {
		b := newBroker(t, brokertest.Config{})
		replicas := []service{open(t, b, location, needsList), open(t, b, location, needsList)}
		web := callertest.Join(t, b, trustcard.Gateway, "web", needsList).Registry()
		var all sync.WaitGroup
		for i := range 10 {
			all.Go(func() {
				if err := replicas[i%2].Revoke(t.Context(), task(fmt.Sprint("t", i))); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
		brokertest.Must(replicas[0].manage(t, "revoke", `{"kind":"user","name":"a\u0000'; --","idp":"corp","until":"2001-01-01T00:00:00Z"}`))
		brokertest.Must(replicas[0].manage(t, "revoke", `{"kind":"component","name":"billing"}`))
		brokertest.Must(replicas[1].manage(t, "lift-revocation", `{"kind":"task","name":"t0"}`))
		_, err := replicas[0].manage(t, "lift-revocation", `{"kind":"task","name":"t0"}`)
		wantRefusal(t, err, iam.NotFound, "t0")

		var stored struct {
			Version     int64
			Revocations []registry.Revocation
		}
		must(t, json.Unmarshal([]byte(brokertest.Must(replicas[1].manage(t, "list-revocations", `{}`))), &stored))
		brokertest.Until(t, "the gateway has the stored list", func() bool {
			version, list := web.Revocations()
			return version == stored.Version && len(list) == 11 && len(stored.Revocations) == 11
		})
		for _, e := range stored.Revocations {
			if lasts := e.Until.Sub(e.At); e.Until.IsZero() != (e.Kind == registry.RevokedComponent) || !e.Until.IsZero() && lasts != 24*time.Hour+10*time.Minute {
				t.Errorf("the %s lasts until %s", e.Kind, e.Until)
			}
		}
		if !web.UserRevoked("a\x00'; --", "corp", time.Time{}) || web.UserRevoked("a\x00'; --", "corp", time.Now()) {
			t.Error("the user's entry must cover earlier credentials, and no later one")
		}
	})
}

func TestARestartKeepsEntriesAndAResetWins(t *testing.T) {
	t.Parallel()
	b, location := newBroker(t, brokertest.Config{}), newFile(t)
	first := open(t, b, location, needsList)
	must(t, errors.Join(first.Revoke(t.Context(), task("t1")), first.Close()))
	second := open(t, b, location, needsList)
	web := callertest.Join(t, b, trustcard.Gateway, "web", needsList).Registry()
	awaitTask(t, web, "t1", true)
	must(t, second.Close())
	open(t, b, newFile(t), needsList)
	awaitTask(t, web, "t1", false)
}

func TestLapsedEntriesLeaveTheList(t *testing.T) {
	t.Parallel()
	var ahead atomic.Int64
	s := open(t, newBroker(t, brokertest.Config{}), newFile(t), identity.Config{Now: func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }})
	must(t, s.Revoke(t.Context(), task("t1")))
	ahead.Store(int64(25 * time.Hour))
	if list := brokertest.Must(s.manage(t, "list-revocations", `{}`)); !strings.Contains(list, `"revocations":[]`) {
		t.Errorf("the list is %s", list)
	}
}

func TestJoinWaitsForAFirstList(t *testing.T) {
	t.Parallel()
	b, cfg := newBroker(t, brokertest.Config{}), needsList
	logger, log := callertest.NewLog()
	cfg.Namespace, cfg.Component, cfg.Logger = b.Namespace, brokertest.Member(trustcard.Gateway, "web").Component, logger
	join := func(ctx context.Context) <-chan error {
		conn, done := b.Dial(t, "web"), make(chan error, 1)
		go func() {
			member, err := identity.Join(ctx, conn, cfg)
			if err == nil {
				err = member.Registry().RevocationsCurrent()
				member.Close()
			}
			done <- err
		}()
		return done
	}
	impatient, giveUp := context.WithCancel(t.Context())
	first, second := join(impatient), join(t.Context())
	brokertest.Until(t, "both say what they wait for", func() bool { return log.FilterMessageSnippet("waiting for a first revocation list").Len() == 2 })
	giveUp()
	if err := brokertest.Next(t, first); err == nil || !strings.Contains(err.Error(), "the IAM service iam is running") {
		t.Errorf("Join gave %v", err)
	}
	open(t, b, newFile(t), needsList)
	must(t, brokertest.Next(t, second))
}

func TestALostChangeIsNoticedAtTheNextHeartbeat(t *testing.T) {
	t.Parallel()
	b := newBroker(t, brokertest.Config{})
	s := open(t, b, newFile(t), identity.Config{Settings: identity.Settings{CardInterval: time.Second}})
	conn, cfg := &slow{Conn: b.Dial(t, "web")}, needsList
	cfg.Namespace, cfg.Component = b.Namespace, brokertest.Member(trustcard.Gateway, "web").Component
	web := brokertest.Must(identity.Join(t.Context(), conn, cfg))
	defer web.Close()
	must(t, s.Revoke(t.Context(), task("lost")))
	awaitTask(t, web.Registry(), "lost", true)
	if !conn.dropped.Load() {
		t.Error("nothing was dropped")
	}
}

// slow is a consumer that drops the change which revokes the task "lost", and says nothing.
type slow struct {
	broker.Conn
	dropped atomic.Bool
}

func (c *slow) Subscribe(ctx context.Context, s broker.Subscription) (func(), error) {
	handler := s.Handler
	s.Handler = func(m broker.Message) {
		if body := string(m.Body); strings.Contains(body, `"lost"`) && strings.Contains(body, `"since"`) {
			c.dropped.Store(true)
			return
		}
		handler(m)
	}
	return c.Conn.Subscribe(ctx, s)
}

func TestAFullListCrossesASmallBroker(t *testing.T) {
	t.Parallel()
	b := newBroker(t, brokertest.Config{MaxMessageBytes: 64 << 10})
	s := open(t, b, newFile(t), needsList)
	s.Member.Registry().Close() // One reader of so long a list is enough.
	must(t, s.Fill(t.Context(), 100_000))
	wantRefusal(t, s.Revoke(t.Context(), registry.Revocation{Kind: registry.RevokedToken, Name: "one-more"}), iam.NotPermitted, "100000 entries")
	must(t, s.Revoke(t.Context(), task("t1")))
	web := callertest.Join(t, b, trustcard.Gateway, "web", needsList).Registry()
	if _, list := web.Revocations(); len(list) != 100_001 || !web.Revoked(registry.RevokedToken, "token-100000") {
		t.Errorf("the gateway has %d entries", len(list))
	}
}

func TestRevokeFailsWhenItCannotPublish(t *testing.T) {
	t.Parallel()
	b := newBroker(t, brokertest.Config{})
	s := open(t, b, newFile(t), needsList)
	web := callertest.Join(t, b, trustcard.Gateway, "web", needsList).Registry()
	s.Wire.Lose(func(m broker.Message) bool { return strings.Contains(string(m.Body), `"t1"`) })
	if err := s.Revoke(t.Context(), task("t1")); err == nil || !strings.Contains(err.Error(), "stored, but not yet published") {
		t.Errorf("Revoke gave %v", err)
	}
	awaitTask(t, web, "t1", true)
}

func TestWhatWasRevokedDuringAnOutageArrivesAfterIt(t *testing.T) {
	t.Parallel()
	b := newBroker(t, brokertest.Config{})
	s := open(t, b, newFile(t), needsList)
	web := callertest.Join(t, b, trustcard.Gateway, "web", needsList).Registry()
	b.Stop()
	brokertest.Until(t, "the service has lost the broker", func() bool { return !s.Conn().Connected() })
	if err := s.Revoke(t.Context(), task("t1")); !errors.Is(err, broker.ErrDisconnected) {
		t.Errorf("Revoke gave %v", err)
	}
	b.Restart(t)
	awaitTask(t, web, "t1", true)
}

func TestNamesAreCheckedByKind(t *testing.T) {
	t.Parallel()
	b := newBroker(t, brokertest.Config{})
	s := open(t, b, newFile(t), needsList)
	for body, text := range map[string]string{
		`[]`:                           "the body must be",
		`{"kind":"user"}`:              "give the name",
		`{"kind":"device","name":"x"}`: "none of user",
		`{"kind":"task","name":"a/b"}`: "task",
		`{"kind":"component","name":"agent/billing"}`:                  "agent/billing",
		`{"kind":"key","name":"key-1"}`:                                "thumbprint",
		`{"kind":"peer","name":"node"}`:                                "libp2p",
		`{"kind":"task","name":"t","idp":"corp"}`:                      "only a user",
		`{"kind":"token","name":"eyJhbGci.eyJpc3M.c2ln"}`:              "credential itself",
		`{"kind":"token","name":"tm_` + strings.Repeat("k", 43) + `"}`: "credential itself",
		`{"kind":"user","name":"` + strings.Repeat("n", 513) + `"}`:    "512 bytes",
	} {
		_, err := s.manage(t, "revoke", body)
		wantRefusal(t, err, iam.InvalidArgument, text)
	}
	for kind, name := range map[registry.RevocationKind]string{registry.RevokedComponent: "iam", registry.RevokedKey: s.Keys().Current().ID()} {
		wantRefusal(t, s.Revoke(t.Context(), registry.Revocation{Kind: kind, Name: name}), iam.NotPermitted, "signs the revocation list")
	}
	if list := brokertest.Must(s.manage(t, "list-revocations", `{}`)); !strings.Contains(list, `"revocations":[]`) {
		t.Errorf("a refused name was stored: %s", list)
	}
	must(t, s.Revoke(t.Context(), registry.Revocation{Kind: registry.RevokedPeer, Name: "12D3KooW" + strings.Repeat("a", 44)}))
	if _, err := revocation.Open(t.Context(), callertest.Join(t, b, trustcard.Gateway, "web", identity.Config{}).Member, newFile(t)); err == nil {
		t.Error("a gateway opened an authority")
	}
}

// hooked knows the user ada also as u1, and cannot answer for the user broken.
type hooked struct{ iam.Regime }

func (h hooked) Manage(ctx context.Context, who iam.Identity, operation string, body json.RawMessage) (json.RawMessage, error) {
	switch call := operation + " " + string(body); {
	case call == `revoke-user {"sub":"ada","idp":""}`:
		return json.RawMessage(`{"subs":[{"sub":"u1","idp":"local"}]}`), nil
	case strings.Contains(call, "broken"):
		return nil, errors.New("the database is away")
	case operation == "logout" && who.TokenID == "local-login":
		return json.RawMessage(`{}`), nil
	}
	return h.Regime.Manage(ctx, who, operation, body)
}

func TestAroundARegime(t *testing.T) {
	t.Parallel()
	s := open(t, newBroker(t, brokertest.Config{}), newFile(t), needsList)
	manage := func(tokenID, operation, body string) error {
		_, err := s.Around(hooked{iam.DenyAll()}).Manage(t.Context(), iam.Identity{TokenID: tokenID}, operation, json.RawMessage(body))
		return err
	}
	must(t, errors.Join(manage("", "revoke", `{"kind":"user","name":"ada"}`), manage("local-login", "logout", `{}`), manage("sso-login", "logout", `{}`)))
	if manage("", "revoke", `{"kind":"user","name":"broken"}`) == nil || manage("", "revoke", `{"kind":"token","name":"broken"}`) == nil ||
		!errors.Is(manage("", "whoami", `{}`), iam.ErrNotSupported) {
		t.Error("the regime's errors are not passed on")
	}
	list := brokertest.Must(s.manage(t, "list-revocations", `{}`))
	for name, want := range map[string]bool{`"ada"`: true, `"u1","idp":"local"`: true, "sso-login": true, "local-login": false, "broken": false} {
		if strings.Contains(list, name) != want {
			t.Errorf("%s in the list should be %v: %s", name, want, list)
		}
	}
}

func TestWithTrustOffNothingApplies(t *testing.T) {
	t.Parallel()
	b, off := newBroker(t, brokertest.Config{}), identity.Config{Settings: identity.Settings{Disabled: true, IAM: "iam"}}
	must(t, callertest.Join(t, b, trustcard.Gateway, "web", off).Registry().RevocationsCurrent())
	s := open(t, b, newFile(t), off)
	must(t, s.Revoke(t.Context(), task("t1"))) // A regime can still disable a user.
	if _, err := s.manage(t, "revoke", `{"kind":"task","name":"t1"}`); !errors.Is(err, iam.ErrNotSupported) {
		t.Errorf("revoke gave %v", err)
	}
}
