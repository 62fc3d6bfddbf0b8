package nats_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/nats"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

func topic(s string) broker.Topic { return brokertest.Must(broker.ParseTopic(s)) }

func dial(t *testing.T, cfg nats.Config) broker.Conn {
	t.Helper()
	conn, err := nats.Dial(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func publish(t *testing.T, conn broker.Conn, name string) {
	t.Helper()
	if err := conn.Publish(t.Context(), broker.Message{Topic: topic(name)}); err != nil {
		t.Fatal(err)
	}
}

func subscribe(ctx context.Context, conn broker.Conn, name string) error {
	_, err := conn.Subscribe(ctx, broker.Subscription{Filter: topic(name).Filter(), Handler: func(broker.Message) {}})
	return err
}

func watch(t *testing.T, conn broker.Conn) <-chan broker.Event {
	events := make(chan broker.Event, 100)
	t.Cleanup(conn.Watch(func(e broker.Event) { events <- e }))
	return events
}

func expect(t *testing.T, events <-chan broker.Event, want broker.Event) {
	t.Helper()
	if got := brokertest.Next(t, events); got != want {
		t.Fatalf("got the event %v, want %v", got, want)
	}
}

func TestDialWaitsForTheBroker(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{})
	b.Stop()
	core, logs := observer.New(zap.DebugLevel)
	cfg := nats.Config{URL: b.URL, User: brokertest.Tap, Password: b.Password}

	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := nats.Dial(ctx, cfg); !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "is it running?") {
		t.Fatalf("with no broker: %v", err)
	}

	cfg.Logger = zap.New(core)
	result := make(chan error, 1)
	go func() {
		conn, err := nats.Dial(t.Context(), cfg)
		if err == nil {
			err = conn.Close()
		}
		result <- err
	}()
	brokertest.Until(t, "Dial waits", func() bool { return logs.FilterMessage("waiting for the broker").Len() > 0 })
	b.Restart(t)
	if err := brokertest.Next(t, result); err != nil {
		t.Fatal(err)
	}
	if text := fmt.Sprint(logs.All()); strings.Contains(text, b.Password) {
		t.Errorf("the log holds the password: %s", text)
	}
}

func TestSubscriptionsComeBack(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{})
	conn := b.Dial(t, brokertest.Tap)
	events, arrived := watch(t, conn), brokertest.Listen(t, conn, topic("t").Filter())
	for range 3 {
		b.Stop()
		brokertest.Until(t, "the loss is noticed", func() bool { return !conn.Connected() })
		if err := conn.Publish(t.Context(), broker.Message{Topic: topic("t"), Body: []byte("stale")}); !errors.Is(err, broker.ErrDisconnected) {
			t.Fatalf("publishing to no broker: %v", err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		err := subscribe(ctx, conn, "u")
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("subscribing to no broker: %v", err)
		}
		waiting := make(chan error, 1)
		go func() { waiting <- subscribe(t.Context(), conn, "u") }()

		b.Restart(t)
		expect(t, events, broker.Event{Kind: broker.Reconnected})
		publish(t, b.Dial(t, brokertest.Tap), "t")
		if m := brokertest.Next(t, arrived); len(m.Body) > 0 {
			t.Fatalf("a message waited out the outage: %s", m.Body)
		}
		if err := brokertest.Next(t, waiting); err != nil {
			t.Fatal(err)
		}
	}
}

// The library's defaults give up after 60 attempts, or two refused logins.
func TestNoRetryLimit(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{})
	conn := b.Dial(t, brokertest.Tap)
	if limit := nats.Client(conn).Opts.MaxReconnect; limit >= 0 {
		t.Errorf("it gives up after %d attempts", limit)
	}
	events := watch(t, conn)
	b.Stop()
	refuser := brokertest.Must(net.Listen("tcp", strings.TrimPrefix(b.URL, "nats://")))
	_ = refuser.(*net.TCPListener).SetDeadline(time.Now().Add(time.Minute))
	for range 4 {
		peer := brokertest.Must(refuser.Accept())
		_, _ = fmt.Fprint(peer, "INFO {\"max_payload\":1024,\"headers\":true}\r\n")
		_, _ = peer.Read(make([]byte, 4096))
		_, _ = fmt.Fprint(peer, "-ERR 'Authorization Violation'\r\n")
		_ = peer.Close()
	}
	_ = refuser.Close()
	b.Restart(t)
	expect(t, events, broker.Event{Kind: broker.Reconnected})
}

func TestStartsOverWhenTheLibraryGivesUp(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{})
	conn := b.Dial(t, brokertest.Tap)
	events, before := watch(t, conn), brokertest.Listen(t, conn, topic("t").Filter())
	nats.Client(conn).Close()
	meanwhile := brokertest.Listen(t, conn, topic("t").Filter())
	expect(t, events, broker.Event{Kind: broker.Reconnected})
	publish(t, conn, "t")
	brokertest.Next(t, before)
	brokertest.Next(t, meanwhile)
}

func TestDenials(t *testing.T) {
	t.Parallel()
	conn := dial(t, nats.Config{URL: "nats://" + serve(t, acl.NATSServer{}), User: "web", Password: password})
	events := watch(t, conn)
	publish(t, conn, "trust/gw.eu")
	expect(t, events, broker.Event{Kind: broker.PublishDenied, Topic: topic("trust/gw.eu")})

	// Denials that come together must each reach their own caller.
	var callers sync.WaitGroup
	for i := range 50 {
		callers.Go(func() {
			name := fmt.Sprint("secret/gw.", i)
			err := subscribe(t.Context(), conn, name)
			if denied, ok := errors.AsType[*broker.DeniedError](err); !ok || !strings.Contains(denied.Error(), "subscribe to "+name) {
				t.Errorf("%s: got %v", name, err)
			}
			if err := subscribe(t.Context(), conn, "t"); err != nil {
				t.Errorf("an allowed subscription: %v", err)
			}
		})
	}
	callers.Wait()
}

func TestGroupSharesMessages(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{})
	const messages = 100
	takers := make(chan int, 2*messages)
	for member := range 2 {
		brokertest.Must(b.Dial(t, brokertest.Tap).Subscribe(t.Context(), broker.Subscription{
			Filter: topic("t").Filter(), Group: "gw.eu", Handler: func(m broker.Message) { takers <- 2*len(m.Body) + member },
		}))
	}
	sender, taken := b.Dial(t, brokertest.Tap), [2]int{}
	for i := range messages {
		if err := sender.Publish(t.Context(), broker.Message{Topic: topic("t"), Body: make([]byte, i)}); err != nil {
			t.Fatal(err)
		}
		got := brokertest.Next(t, takers)
		if got/2 != i {
			t.Fatalf("message %d came twice", got/2)
		}
		taken[got%2]++
	}
	if taken[0] == 0 || taken[1] == 0 {
		t.Errorf("the members took %v", taken)
	}
}

func TestDotsAndSlashesSwap(t *testing.T) {
	t.Parallel()
	conn := brokertest.Start(t, brokertest.Config{}).Dial(t, brokertest.Tap)
	raw := brokertest.Must(nats.Client(conn).SubscribeSync("trust.gateway.gw/eu"))
	arrived := brokertest.Listen(t, conn, brokertest.Must(broker.ParseFilter("trust/gateway/*")))
	if err := nats.Client(conn).Publish("trust.gateway.no+topic", nil); err != nil {
		t.Fatal(err)
	}
	publish(t, conn, "trust/gateway/gw/eu")
	publish(t, conn, "trust/gateway/gw.eu")
	if got := brokertest.Next(t, arrived).Topic; got != topic("trust/gateway/gw.eu") {
		t.Errorf("got %s", got)
	}
	if _, err := raw.NextMsg(30 * time.Second); err != nil {
		t.Errorf("on the NATS subject: %v", err)
	}
}

func TestSlowHandlerIsReported(t *testing.T) {
	t.Parallel()
	conn := brokertest.Start(t, brokertest.Config{}).Dial(t, brokertest.Tap)
	events := watch(t, conn)
	brokertest.Must(conn.Subscribe(t.Context(), broker.Subscription{Filter: topic("t").Filter(), Handler: func(broker.Message) { <-t.Context().Done() }}))
	for range 1<<17 + 10 {
		publish(t, conn, "t")
	}
	expect(t, events, broker.Event{Kind: broker.Dropped, Filter: topic("t").Filter()})
}

func TestCloseSendsWhatIsPending(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{})
	arrived := brokertest.Listen(t, b.Dial(t, brokertest.Tap), topic("t").Filter())
	conn := b.Dial(t, brokertest.Tap)
	publish(t, conn, "t")
	if err := errors.Join(conn.Close(), conn.Close()); err != nil {
		t.Fatal(err)
	}
	brokertest.Next(t, arrived)
	if err := subscribe(t.Context(), conn, "t"); !strings.Contains(fmt.Sprint(err), "closed") {
		t.Errorf("subscribing after Close: %v", err)
	}
}
