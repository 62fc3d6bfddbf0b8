package trustcard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// propNotice marks a message on a sync topic that is news, and asks for no card.
const propNotice = "noticeFrom"

// PublisherConfig says whose card to publish, and how.
type PublisherConfig struct {
	Namespace Namespace
	Component Component
	Instance  Instance
	// Keys may be nil, for a mesh that runs without trust. Then no card is
	// published, and only the OnPublish callbacks run.
	Keys *KeyRing
	// RetainKeys is how long a replaced key stays listed: the longest that
	// anything it signed can be valid. The default is 25 hours.
	RetainKeys time.Duration
	// RotateEvery is the age at which a key is replaced. Zero means never.
	RotateEvery time.Duration
	// Interval is the time between publications. The default is a minute.
	Interval time.Duration
	TimeUnit TimeUnit
	// IAM is the card's [Card.IAM].
	IAM string
	// Features are the card's [Card.Features].
	Features []Feature

	Now    func() time.Time // default time.Now
	Logger *zap.Logger      // default discards
}

// Publisher keeps one replica's card on the broker and carries out rotations.
type Publisher struct {
	cfg   PublisherConfig
	conn  broker.Conn
	group *routines.Group
	undo  []func()

	syncAsked   routines.Signal
	reconnected routines.Signal
	denied      routines.Signal
	cameBack    routines.Signal
	echo        atomic.Pointer[Card] // our latest card, as the broker delivered it
	listeners   routines.Listeners[context.Context]

	// Only the publishing goroutine uses these.
	listed     []PublicKey
	nextSeen   string
	nextSeenAt time.Time
	lastFault  string
}

// Publish starts publishing a card: now, at each interval, on reconnecting, on
// rotation and when asked to sync. It returns once the card has come back from
// the broker, or with an error that names the missing permission. ctx limits
// only that wait.
func Publish(ctx context.Context, conn broker.Conn, cfg PublisherConfig) (*Publisher, error) {
	if err := cfg.Namespace.Fits(cfg.Component); err != nil {
		return nil, err
	}
	if cfg.Interval < 0 || cfg.RetainKeys < 0 || cfg.RotateEvery < 0 {
		return nil, errors.New("a card's interval, key retention and rotation period cannot be negative")
	}
	cfg.Interval = cmp.Or(cfg.Interval, defaultInterval)
	cfg.RetainKeys = cmp.Or(cfg.RetainKeys, 25*time.Hour)
	cfg.Logger = cmp.Or(cfg.Logger, zap.NewNop())
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	p := &Publisher{
		cfg: cfg, conn: conn, group: routines.NewGroup(ctx),
		syncAsked: routines.NewSignal(), reconnected: routines.NewSignal(),
		denied: routines.NewSignal(), cameBack: routines.NewSignal(),
	}
	err := p.listen(ctx)
	if err == nil && cfg.Keys != nil {
		err = p.readBack(ctx)
	}
	if err != nil {
		p.Close()
		return nil, fmt.Errorf("%s is not ready: %w", cfg.Component, err)
	}
	p.group.Go(p.run)
	return p, nil
}

// OnPublish has f run each time that the card goes out, so that a component's
// other state follows the same schedule.
func (p *Publisher) OnPublish(f func(context.Context)) (remove func()) { return p.listeners.Add(f) }

// Close stops publishing. The last card stays trusted until it expires, so that
// messages in flight still verify.
func (p *Publisher) Close() {
	p.group.Stop()
	for _, undo := range p.undo {
		undo()
	}
}

func (p *Publisher) listen(ctx context.Context) error {
	ns, self := p.cfg.Namespace, p.cfg.Component
	own := ns.Card(self)
	p.undo = append(p.undo, p.conn.Watch(func(e broker.Event) {
		switch {
		case e.Kind == broker.Reconnected:
			p.reconnected.Raise()
		case e.Kind == broker.PublishDenied && e.Topic == own:
			p.denied.Raise()
		}
	}))
	onSync := func(m broker.Message) {
		if m.Properties.Get(propNotice) == "" {
			p.syncAsked.Raise()
		}
	}
	unsubscribe, err := broker.SubscribeAll(ctx, p.conn,
		broker.Subscription{Filter: ns.Sync(self).Filter(), Handler: onSync},
		broker.Subscription{Filter: ns.SyncAll(self.typ).Filter(), Handler: onSync},
		broker.Subscription{Filter: own.Filter(), Handler: func(m broker.Message) {
			if card, err := ParseCard(ns, m); err == nil && card.Instance == p.cfg.Instance {
				p.echo.Store(&card)
				p.cameBack.Raise()
			}
		}})
	if err == nil {
		p.undo = append(p.undo, unsubscribe)
	}
	return err
}

// readBack counts only time during which the broker is there, and both it and we keep up.
func (p *Publisher) readBack(ctx context.Context) error {
	own := p.cfg.Namespace.Card(p.cfg.Component)
	fix, warned := fmt.Sprint("let its login publish and subscribe to ", own), time.Now()
	for silence := time.Duration(0); silence < readBackTimeout; silence += syncCooldown {
		began := time.Now()
		if err := p.publish(ctx); errors.Is(err, broker.ErrDisconnected) {
			silence = 0
		} else if err != nil {
			return err
		}
		select {
		case <-p.cameBack:
			return nil
		case <-p.denied:
			return &broker.DeniedError{Action: "publish", Filter: own.Filter()}
		case <-ctx.Done():
			return fmt.Errorf("waiting for its card to come back: if the broker is up, %s: %w", fix, ctx.Err())
		case <-time.After(syncCooldown):
		}
		// A subscription is confirmed only after all that went before it, so a
		// broker that a starting crowd has swamped is not taken for a missing grant.
		if undo, err := p.conn.Subscribe(ctx, broker.Subscription{Filter: own.Filter(), Handler: func(broker.Message) {}}); err == nil {
			undo()
		}
		if p.echo.Load() != nil {
			return nil
		}
		if time.Since(began) > syncCooldown+syncCooldown/4 { // The card may be waiting its turn in this process.
			if silence = 0; time.Since(warned) > readBackTimeout {
				warned = time.Now()
				p.cfg.Logger.Error("not ready: its card has not come back from a slow broker; if this goes on, " + fix)
			}
		}
	}
	return errors.New("its card did not come back from the broker: " + fix)
}

func (p *Publisher) run(ctx context.Context) {
	periodic := time.NewTimer(p.jittered())
	defer periodic.Stop()
	poll := time.NewTicker(keyFilePoll)
	defer poll.Stop()
	// While cooling, asks wait in the signal, so the last one is never lost.
	asked, cooled := p.syncAsked, (<-chan time.Time)(nil)
	for {
		select {
		case <-ctx.Done():
			return
		case <-cooled:
			asked, cooled = p.syncAsked, nil
			continue
		case <-poll.C:
			if !p.tendKeys() {
				continue
			}
		case <-asked:
			asked, cooled = nil, time.After(syncCooldown)
		case <-periodic.C:
			periodic.Reset(p.jittered())
		case <-p.reconnected:
		}
		if err := p.publish(ctx); err != nil && !errors.Is(err, broker.ErrDisconnected) && ctx.Err() == nil {
			p.cfg.Logger.Error("could not publish the card", zap.Error(err))
		}
		p.listeners.Call(ctx)
	}
}

// jittered spreads a mesh's cards out, and errs only on the early side.
func (p *Publisher) jittered() time.Duration {
	return p.cfg.Interval - rand.N(p.cfg.Interval/10+1) //nolint:gosec // Jitter is no secret.
}

func (p *Publisher) publish(ctx context.Context) error {
	if p.cfg.Keys == nil {
		return nil
	}
	now := p.cfg.Now()
	p.listed = p.cfg.Keys.PublicKeys(now)
	m, err := Card{
		Namespace: p.cfg.Namespace, Component: p.cfg.Component, Instance: p.cfg.Instance, IAM: p.cfg.IAM,
		Features: p.cfg.Features,
		Keys:     p.listed, IssuedAt: now, ExpiresAt: now.Add(max(cardLifeIntervals*p.cfg.Interval, shortestCardLife)),
	}.Message(p.cfg.TimeUnit)
	if err != nil {
		return err
	}
	return p.conn.Publish(ctx, m)
}

func sameKeys(a, b []PublicKey) bool {
	return slices.EqualFunc(a, b, func(a, b PublicKey) bool { return a.id == b.id })
}
