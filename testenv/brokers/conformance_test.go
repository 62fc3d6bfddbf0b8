package brokers_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/mqtt"
	"github.com/trustmesh/trustmesh/broker/nats"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/trustcard"
)

// subject is a broker under test, seen through the login of an agent that may call itself.
type subject struct {
	url, password, caFile string
	ns                    trustcard.Namespace
	self                  trustcard.Component
}

// parseSubject reads the form of TRUSTMESH_TEST_BROKER. Its errors never quote it.
func parseSubject(text string) (s subject, err error) {
	u, err := url.Parse(text)
	if err != nil || u.User == nil {
		return s, errors.New("TRUSTMESH_TEST_BROKER must look like scheme://agent:password@host:port/namespace")
	}
	s.url, s.caFile = u.Scheme+"://"+u.Host, u.Query().Get("ca_file")
	s.password, _ = u.User.Password()
	if s.ns, err = trustcard.ParseNamespace(strings.Trim(u.Path, "/")); err != nil {
		return s, err
	}
	s.self, err = trustcard.NewComponent(trustcard.Agent, u.User.Username())
	return s, err
}

func (s subject) connect(ctx context.Context) (broker.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if strings.HasPrefix(s.url, "nats:") || strings.HasPrefix(s.url, "tls:") {
		return nats.Dial(ctx, nats.Config{URL: s.url, User: s.self.ID(), Password: s.password, CAFile: s.caFile})
	}
	return mqtt.Dial(ctx, mqtt.Config{URL: s.url, User: s.self.ID(), Password: s.password, CAFile: s.caFile})
}

func (s subject) dial(t *testing.T) broker.Conn {
	t.Helper()
	conn, err := s.connect(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// topic returns one that nobody has used, and that all matches.
func (s subject) topic() broker.Topic {
	return s.ns.Response(s.self, brokertest.Must(trustcard.ParseTaskID("t."+rand.Text())))
}

func (s subject) all() broker.Filter { return s.ns.Replies(s.self)[0] }

func (s *site) subject(scheme string) subject {
	password := brokertest.Must(launch.Password(s.file, s.component("tester")))
	u := url.URL{Scheme: scheme, User: url.UserPassword("tester", password), Host: s.file.Broker.Address, Path: s.file.Namespace.String()}
	return brokertest.Must(parseSubject(u.String()))
}

// TestConformance runs on the broker that TRUSTMESH_TEST_BROKER names or, without
// that, on each kind that can run here.
func TestConformance(t *testing.T) {
	if named := os.Getenv("TRUSTMESH_TEST_BROKER"); named != "" {
		s, err := parseSubject(named)
		if err != nil {
			t.Fatal(err)
		}
		s.conforms(t)
		return
	}
	onEach(t, append(slices.Clone(kinds), kind{"solace settings on mosquitto", "solace", "mosquitto"}), func(t *testing.T, site *site) {
		s := site.subject(strings.Replace(site.scheme, "embedded", "nats", 1))
		s.conforms(t)
		t.Run("restart", func(t *testing.T) { s.outlivesRestarts(t, site) })
	})
}

func (s subject) conforms(t *testing.T) {
	t.Run("order", s.keepsOrder)
	t.Run("properties", s.carriesProperties)
	t.Run("overlap", s.deliversOverlapsOnce)
	t.Run("group", s.sharesInAGroup)
	t.Run("size", s.keepsToTheLimit)
	t.Run("denials", s.reportsDenials)
	t.Run("slow handler", s.outrunsASlowHandler)
	t.Run("close", s.closesCleanly)
	t.Run("wrong password", s.refusesAWrongPassword)
}

func (s subject) keepsOrder(t *testing.T) {
	topic, sender := s.topic(), s.dial(t)
	arrived := brokertest.Listen(t, s.dial(t), topic.Filter())
	bodies := []string{"", "\x00\xff\r\n"}
	for i := range 1500 { // More than may be unacknowledged.
		bodies = append(bodies, fmt.Sprint(i))
	}
	for _, body := range bodies {
		publish(t, sender, topic, body)
	}
	wantBodies(t, arrived, bodies...)
}

func (s subject) carriesProperties(t *testing.T) {
	topic, conn := s.topic(), s.dial(t)
	arrived := brokertest.Listen(t, conn, topic.Filter())
	for _, value := range []string{"a\r\nb: c", "a\uffff"} {
		if conn.Publish(t.Context(), broker.Message{Topic: topic, Properties: broker.Properties{{Name: "userId", Value: value}}}) == nil {
			t.Errorf("the value %q was sent", value)
		}
	}
	sent := broker.Properties{
		{Name: "replyTo", Value: "a/b.c"}, {Name: "taskId", Value: "one"}, {Name: "taskId", Value: "two"},
		{Name: "userId", Value: "Zoë: 日本"}, {Name: "userIdentityJWT", Value: strings.Repeat("x", 32<<10)},
	}
	if err := conn.Publish(t.Context(), broker.Message{Topic: topic, Properties: sent}); err != nil {
		t.Fatal(err)
	}
	m := brokertest.Next(t, arrived)
	slices.SortStableFunc(m.Properties, func(a, b broker.Property) int { return strings.Compare(a.Name, b.Name) })
	if name, _ := m.Properties.Repeated(); name != "taskId" || m.Topic != topic || !slices.Equal(m.Properties, sent) {
		t.Errorf("got %.300s on %s", fmt.Sprint(m.Properties), m.Topic)
	}
}

func (s subject) deliversOverlapsOnce(t *testing.T) {
	one, other, conn := s.topic(), s.topic(), s.dial(t)
	wide, narrow := brokertest.Listen(t, conn, s.all()), brokertest.Listen(t, conn, one.Filter())
	twin := make(chan broker.Message, 10)
	leave := brokertest.Must(conn.Subscribe(t.Context(), broker.Subscription{Filter: one.Filter(), Handler: func(m broker.Message) { twin <- m }}))
	publish(t, conn, one, "1")
	publish(t, conn, other, "2")
	publish(t, conn, one, "3")
	wantBodies(t, twin, "1", "3")
	leave()
	leave()
	publish(t, conn, one, "4")
	wantBodies(t, wide, "1", "2", "3", "4")
	wantBodies(t, narrow, "1", "3", "4")
	if len(twin) > 0 {
		t.Error("a message came after unsubscribing")
	}
}

func (s subject) sharesInAGroup(t *testing.T) {
	topic, sender := s.ns.Request(s.self, trustcard.Instance{}), s.dial(t)
	type delivery struct {
		member int
		body   string
	}
	deliveries, members := make(chan delivery, 1000), []broker.Conn{s.dial(t), s.dial(t)}
	var leave func()
	for i, conn := range members {
		leave = brokertest.Must(conn.Subscribe(t.Context(), broker.Subscription{
			Filter: topic.Filter(), Group: s.self.ID(), Handler: func(m broker.Message) { deliveries <- delivery{i, string(m.Body)} },
		}))
	}
	copies := brokertest.Listen(t, members[0], topic.Filter())
	share := func() (taken [2]int) {
		for i := range 40 {
			publish(t, sender, topic, fmt.Sprint(i))
			wantBodies(t, copies, fmt.Sprint(i))
			got := brokertest.Next(t, deliveries)
			if got.body != fmt.Sprint(i) {
				t.Fatalf("message %s came twice", got.body)
			}
			taken[got.member]++
		}
		return taken
	}
	if taken := share(); taken[0] == 0 || taken[1] == 0 {
		t.Errorf("the members took %v", taken)
	}
	leave()
	brokertest.Listen(t, members[1], s.topic().Filter()) // After this round trip the broker knows.
	if taken := share(); taken[1] > 0 {
		t.Errorf("after one left, the members took %v", taken)
	}
}

func (s subject) keepsToTheLimit(t *testing.T) {
	topic, conn := s.topic(), s.dial(t)
	arrived, limit := brokertest.Listen(t, conn, topic.Filter()), conn.MaxMessageBytes()
	m := broker.Message{Topic: topic, Properties: broker.Properties{{Name: "userIdentityJWT", Value: strings.Repeat("x", 600)}}, Body: bytes.Repeat([]byte("b"), limit-100)}
	if large, ok := errors.AsType[*broker.TooLargeError](conn.Publish(t.Context(), m)); !ok || large.Limit != limit {
		t.Fatalf("a body that fits only without its token: %v", large)
	}
	m.Body = m.Body[m.Size()-limit:]
	if err := conn.Publish(t.Context(), m); err != nil {
		t.Fatal(err)
	}
	wantBodies(t, arrived, string(m.Body))
}

func (s subject) reportsDenials(t *testing.T) {
	conn, gateway := s.dial(t), brokertest.Member(trustcard.Gateway, "conformance").Component
	events, cards := watch(t, conn), brokertest.Listen(t, s.dial(t), s.ns.Cards())
	// Some brokers grant it, and deliver nothing.
	if _, err := conn.Subscribe(t.Context(), broker.Subscription{Filter: s.ns.Replies(gateway)[0], Handler: func(broker.Message) {}}); err != nil {
		if denied, ok := errors.AsType[*broker.DeniedError](err); !ok || denied.Filter != s.ns.Replies(gateway)[0] {
			t.Errorf("subscribing to a gateway's replies: %v", err)
		}
	}
	publish(t, conn, s.ns.Card(gateway), "no card")
	for brokertest.Next(t, events) != (broker.Event{Kind: broker.PublishDenied, Topic: s.ns.Card(gateway)}) {
		_ = conn.Publish(t.Context(), broker.Message{Topic: s.ns.Card(gateway)}) // The broker hung up, and the adapter is not sure why.
	}
	brokertest.Until(t, "the connection works", conn.Connected)
	publish(t, conn, s.ns.Card(s.self), "no card")
	for topic := (broker.Topic{}); topic != s.ns.Card(s.self); {
		if topic = brokertest.Next(t, cards).Topic; topic == s.ns.Card(gateway) {
			t.Fatal("the denied message arrived")
		}
	}
}

func (s subject) outrunsASlowHandler(t *testing.T) {
	slow, quick, conn := s.topic(), s.topic(), s.dial(t)
	events, arrived := watch(t, conn), brokertest.Listen(t, conn, quick.Filter())
	brokertest.Must(conn.Subscribe(t.Context(), broker.Subscription{Filter: slow.Filter(), Handler: func(broker.Message) { <-t.Context().Done() }}))
	body := make([]byte, min(1<<20, conn.MaxMessageBytes())-100)
	const batch = 12 // Too few for the broker to be the one that drops them.
	for sent := 0; sent < 130<<20; sent += batch * len(body) {
		for range batch {
			if err := conn.Publish(t.Context(), broker.Message{Topic: slow, Body: body}); err != nil {
				t.Fatal(err)
			}
		}
		publish(t, conn, quick, "next")
		wantBodies(t, arrived, "next")
	}
	wantEvent(t, events, broker.Event{Kind: broker.Dropped, Filter: slow.Filter()})
}

func (s subject) closesCleanly(t *testing.T) {
	topic, conn := s.topic(), s.dial(t)
	arrived := brokertest.Listen(t, s.dial(t), topic.Filter())
	publish(t, conn, topic, "last")
	if err := errors.Join(conn.Close(), conn.Close()); err != nil {
		t.Fatal(err)
	}
	wantBodies(t, arrived, "last")
	_, err := conn.Subscribe(t.Context(), broker.Subscription{Filter: topic.Filter(), Handler: func(broker.Message) {}})
	if !strings.Contains(fmt.Sprint(err), "closed") || conn.Connected() || !errors.Is(conn.Publish(t.Context(), broker.Message{Topic: topic}), broker.ErrDisconnected) {
		t.Errorf("it works on after Close; subscribing gave %v", err)
	}
}

func (s subject) refusesAWrongPassword(t *testing.T) {
	s.password = "hunter2"
	if _, err := s.connect(t.Context()); !strings.Contains(fmt.Sprint(err), "refused the login") || strings.Contains(err.Error(), s.password) {
		t.Errorf("got %v", err)
	}
}

func (s subject) outlivesRestarts(t *testing.T, site *site) {
	plain, shared, conn := s.topic(), s.topic(), s.dial(t)
	events, arrived := watch(t, conn), make(chan broker.Message, 10)
	subscribe := func(ctx context.Context, topic broker.Topic, group string) error {
		_, err := conn.Subscribe(ctx, broker.Subscription{Filter: topic.Filter(), Group: group, Handler: func(m broker.Message) { arrived <- m }})
		return err
	}
	if err := errors.Join(subscribe(t.Context(), plain, ""), subscribe(t.Context(), shared, s.self.ID())); err != nil {
		t.Fatal(err)
	}
	for range 2 {
		site.stopBroker()
		brokertest.Until(t, "the loss is noticed", func() bool { return !conn.Connected() })
		if err := conn.Publish(t.Context(), broker.Message{Topic: plain, Body: []byte("stale")}); !errors.Is(err, broker.ErrDisconnected) {
			t.Fatalf("publishing to no broker: %v", err)
		}
		meanwhile, waiting := s.topic(), make(chan error, 1)
		go func() { waiting <- subscribe(t.Context(), meanwhile, "") }()

		site.startBroker()
		wantEvent(t, events, broker.Event{Kind: broker.Reconnected})
		if err := brokertest.Next(t, waiting); err != nil {
			t.Fatal(err)
		}
		for _, topic := range []broker.Topic{plain, shared, meanwhile} {
			publish(t, conn, topic, topic.String())
			wantBodies(t, arrived, topic.String())
		}
	}
}
