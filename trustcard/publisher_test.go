package trustcard_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

// stage is a broker, the gateway's connection and a view of its cards. The
// interval is an hour, so a card has no other cause than the one under test.
type stage struct {
	*brokertest.Broker
	t         *testing.T
	conn, tap broker.Conn
	cards     <-chan broker.Message
	cfg       trustcard.PublisherConfig
	logs      *observer.ObservedLogs
	ahead     atomic.Int64
}

func newStage(t *testing.T, edit func(*acl.Grant)) *stage {
	t.Parallel()
	s := &stage{t: t, Broker: brokertest.Start(t, brokertest.Config{Members: []acl.Member{{Component: web}}, Edit: edit})}
	s.conn, s.tap = s.Dial(t, "web"), s.Dial(t, brokertest.Tap)
	s.cards = brokertest.Listen(t, s.tap, ns.Cards())
	core, logs := observer.New(zap.ErrorLevel)
	s.logs, s.cfg = logs, trustcard.PublisherConfig{
		Namespace: ns, Component: web, Instance: trustcard.NewInstance(), Keys: brokertest.Must(trustcard.EphemeralKeyRing()),
		Interval: time.Hour, Logger: zap.New(core), Now: func() time.Time { return time.Now().Add(time.Duration(s.ahead.Load())) },
	}
	return s
}

func (s *stage) start() *trustcard.Publisher {
	p, err := trustcard.Publish(s.t.Context(), s.conn, s.cfg)
	check(s.t, err)
	s.t.Cleanup(p.Close)
	return p
}

// card waits for the next card that meets the condition. Every card must be valid.
func (s *stage) card(condition func(trustcard.Card) bool) trustcard.Card {
	s.t.Helper()
	for {
		card, err := trustcard.ParseCard(ns, brokertest.Next(s.t, s.cards))
		check(s.t, err)
		if condition(card) {
			return card
		}
	}
}

func anyCard(trustcard.Card) bool { return true }

// later moves the clock a minute on, and returns a test for cards issued since.
func (s *stage) later() func(trustcard.Card) bool {
	s.ahead.Add(int64(time.Minute))
	since := s.cfg.Now().Add(-time.Second)
	return func(c trustcard.Card) bool { return c.IssuedAt.After(since) }
}

func (s *stage) ask(topic broker.Topic) {
	check(s.t, s.tap.Publish(s.t.Context(), broker.Message{Topic: topic}))
}

func TestPublishesAtStart(t *testing.T) {
	s := newStage(t, nil)
	s.cfg.Interval = 0
	s.start()
	card := s.card(anyCard)
	if card.Instance != s.cfg.Instance || card.ExpiresAt.Sub(card.IssuedAt) != 5*time.Minute || !slices.Equal(kids(card.Keys), []string{s.cfg.Keys.Current().ID()}) {
		t.Errorf("got %+v", card)
	}
}

func TestPublishesAtEachInterval(t *testing.T) {
	s := newStage(t, nil)
	s.cfg.Interval = 20 * time.Millisecond
	s.start()
	for range 10 {
		if card := s.card(anyCard); card.ExpiresAt.Sub(card.IssuedAt) < 2*time.Second {
			t.Fatalf("a card that lives from %s to %s may have expired when it arrives", card.IssuedAt, card.ExpiresAt)
		}
	}
}

func TestPublishesOnReconnect(t *testing.T) {
	s := newStage(t, nil)
	s.start()
	s.cards = brokertest.Listen(t, s.conn, ns.Cards()) // The tap might come back too late.
	fresh := s.later()
	s.Restart(t)
	s.card(fresh)
}

func TestSyncIsAnsweredAtMostOnceASecond(t *testing.T) {
	s := newStage(t, nil)
	var answers atomic.Int64
	s.start().OnPublish(func(context.Context) { answers.Add(1) })
	began := time.Now()
	for _, topic := range []broker.Topic{ns.Sync(web), ns.SyncAll(trustcard.Gateway), ns.Sync(web)} {
		// From the second round on, these all fall into the cooldown.
		fresh := s.later()
		for range 100 {
			s.ask(topic)
		}
		s.card(fresh)
	}
	if got, most := answers.Load(), 1+int64(time.Since(began)/time.Second); got < 2 || got > most {
		t.Errorf("%d answers, want 2 to %d", got, most)
	}
}

func TestWithoutKeysOnlyCallbacksRun(t *testing.T) {
	s := newStage(t, nil)
	s.cfg.Keys = nil
	s.start().OnPublish(func(ctx context.Context) {
		_ = s.conn.Publish(ctx, broker.Message{Topic: ns.Card(web), Body: []byte("callback")})
	})
	s.ask(ns.Sync(web))
	if m := brokertest.Next(t, s.cards); string(m.Body) != "callback" {
		t.Errorf("it published %s", m.Body)
	}
}

func TestNotReadyWithoutItsGrants(t *testing.T) {
	for action, edit := range map[string]func(*acl.Grant){
		"publish":   func(g *acl.Grant) { g.Publish = []broker.Filter{ns.Syncs()} },
		"subscribe": func(g *acl.Grant) { g.Subscribe = []broker.Filter{ns.Syncs()} },
	} {
		t.Run(action, func(t *testing.T) {
			s := newStage(t, edit)
			_, err := trustcard.Publish(t.Context(), s.conn, s.cfg)
			wantError(t, err, "gateway/web is not ready")
			wantError(t, err, action+" to acme/test/a2a/v1/trust/gateway/web")
		})
	}
}

// silent plays a broker that drops what it denies and says nothing.
type silent struct{ broker.Conn }

func (silent) Publish(context.Context, broker.Message) error { return nil }

func TestNotReadyUntilTheCardComesBack(t *testing.T) {
	s := newStage(t, nil)
	wantError(t, errorOf(trustcard.Publish(t.Context(), silent{s.conn}, s.cfg)), "publish and subscribe to "+ns.Card(web).String())
}

func TestPublishWaitsForTheBroker(t *testing.T) {
	s := newStage(t, nil)
	s.Stop()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := trustcard.Publish(ctx, s.conn, s.cfg); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("with no broker: %v", err)
	}
	result := make(chan error, 1)
	go func() {
		p, err := trustcard.Publish(t.Context(), s.conn, s.cfg)
		if err == nil {
			p.Close()
		}
		result <- err
	}()
	s.Restart(t)
	check(t, brokertest.Next(t, result))
}

func TestNegativeDurations(t *testing.T) {
	s := newStage(t, nil)
	s.cfg.RetainKeys = -1
	wantError(t, errorOf(trustcard.Publish(t.Context(), s.conn, s.cfg)), "cannot be negative")
}

// swamped is a broker that gets to nothing from the first card until it has caught up.
type swamped struct {
	broker.Conn
	behind   atomic.Bool
	caughtUp context.Context
}

func (s *swamped) Publish(ctx context.Context, m broker.Message) error {
	if s.behind.Store(true); s.caughtUp.Err() == nil {
		return nil
	}
	return s.Conn.Publish(ctx, m)
}

func (s *swamped) Subscribe(ctx context.Context, want broker.Subscription) (func(), error) {
	if s.behind.Load() {
		<-s.caughtUp.Done()
	}
	return s.Conn.Subscribe(ctx, want)
}

func TestASwampedBrokerIsNotTakenForAMissingGrant(t *testing.T) {
	s := newStage(t, nil)
	caughtUp, cancel := context.WithTimeout(t.Context(), 6*time.Second) // Longer than a card gets to come back.
	defer cancel()
	s.conn = &swamped{Conn: s.conn, caughtUp: caughtUp}
	s.start()
	s.card(anyCard)
}

// distant is a slow way to a broker that drops every card without a word.
type distant struct{ broker.Conn }

func (distant) Publish(context.Context, broker.Message) error { return nil }

func (d distant) Subscribe(ctx context.Context, want broker.Subscription) (func(), error) {
	time.Sleep(400 * time.Millisecond)
	return d.Conn.Subscribe(ctx, want)
}

func TestTheMissingGrantIsNamedOnASlowLinkToo(t *testing.T) {
	s := newStage(t, nil)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	failed := make(chan error, 1)
	go func() {
		_, err := trustcard.Publish(ctx, distant{s.conn}, s.cfg)
		failed <- err
	}()
	fix := "publish and subscribe to " + ns.Card(web).String()
	brokertest.Until(t, "the log names the grant", func() bool { return s.logs.FilterMessageSnippet(fix).Len() > 0 })
	cancel()
	if err := brokertest.Next(t, failed); err == nil || !strings.Contains(err.Error(), fix) {
		t.Errorf("the error is %v", err)
	}
}
