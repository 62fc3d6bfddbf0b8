package identity

import (
	"context"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Member is one replica's place in a mesh: its card is published, it follows
// everyone else's, and it can sign and verify.
type Member struct {
	*Signer
	*Verifier
	conn      broker.Conn
	publisher *trustcard.Publisher
}

// Join returns once the component's own card has come back from the broker and,
// if [Settings.IAM] is set, it has had a revocation list. An IAM service does not
// wait for its own. ctx limits only that wait. If the trust layer cannot start,
// there is no Member to send anything with.
func Join(ctx context.Context, conn broker.Conn, cfg Config) (*Member, error) {
	signer, err := NewSigner(cfg)
	if err != nil {
		return nil, err
	}
	cfg = signer.cfg
	settings, ring := cfg.Settings, cfg.Keys
	if settings.Disabled {
		ring = nil
		cfg.Logger.Warn("trust is turned off: nothing is signed or checked, and any sender can claim to be any user")
	}
	var interest *registry.Interest
	if cfg.Interest != nil { // Its own card tells its monitor that the broker still carries it.
		interest = new(*cfg.Interest)
		interest.Peers = append(slices.Clone(interest.Peers), cfg.Component)
	}
	keys, err := registry.Follow(ctx, conn, registry.Config{
		Namespace: cfg.Namespace, Interest: interest, ClockSkew: settings.ClockSkew, Now: cfg.Now, Logger: cfg.Logger,
		IAM: settings.IAM, RevocationsMaxAge: settings.RevocationsMaxAge, RevocationsFile: cfg.RevocationsFile, IgnoreRevocations: settings.Disabled,
	})
	if err != nil {
		return nil, err
	}
	var namedIAM string
	if cfg.Component.Type() == trustcard.Gateway {
		namedIAM = settings.IAM
	}
	m := &Member{Signer: signer, conn: conn}
	if m.Verifier, err = NewVerifier(cfg, keys); err == nil {
		m.Verifier.instance = signer.instance
		m.publisher, err = trustcard.Publish(ctx, conn, trustcard.PublisherConfig{
			Namespace: cfg.Namespace, Component: cfg.Component, Instance: signer.instance, Keys: ring, IAM: namedIAM,
			Features:   append([]trustcard.Feature{trustcard.FeatureControl}, cfg.Features...),
			RetainKeys: settings.keyRetention(), RotateEvery: settings.RotateEvery,
			Interval: settings.CardInterval, TimeUnit: settings.CardTimeUnit, Now: cfg.Now, Logger: cfg.Logger,
		})
	}
	if err != nil {
		keys.Close()
		return nil, err
	}
	m.meter = observe.From(ctx).Meter
	m.meter.Joined(observe.Membership{Instance: signer.instance, Registry: keys, RevocationsMaxAge: settings.RevocationsMaxAge, Now: cfg.Now})
	if cfg.Component.Type() != trustcard.IAM {
		if err := keys.AwaitRevocations(ctx); err != nil {
			m.Close()
			return nil, fmt.Errorf("%s is not ready: %w", cfg.Component, err)
		}
	}
	return m, nil
}

// Close leaves the mesh. The connection stays open.
func (m *Member) Close() {
	m.publisher.Close()
	m.keys.Close()
}

// Conn is the member's broker connection.
func (m *Member) Conn() broker.Conn { return m.conn }

// Registry holds the cards that the member trusts.
func (m *Member) Registry() *registry.Registry { return m.keys }

// Keys is the ring that the member signs with.
func (m *Member) Keys() *trustcard.KeyRing { return m.Signer.cfg.Keys }

// Namespace is the mesh's namespace.
func (m *Member) Namespace() trustcard.Namespace { return m.Signer.cfg.Namespace }

// Component is who the member is.
func (m *Member) Component() trustcard.Component { return m.Signer.cfg.Component }

// Settings returns the member's settings, with the defaults filled in.
func (m *Member) Settings() Settings { return m.Signer.cfg.Settings }

// Logger is the member's logger.
func (m *Member) Logger() *zap.Logger { return m.Signer.cfg.Logger }

// Now reads the member's clock.
func (m *Member) Now() time.Time { return m.Signer.cfg.Now() }

// OnPublish is [trustcard.Publisher.OnPublish].
func (m *Member) OnPublish(f func(context.Context)) (remove func()) { return m.publisher.OnPublish(f) }
