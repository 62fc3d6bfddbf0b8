// Package agent serves tasks from a mesh, and calls other agents as the task's
// user.
//
// [Connect] joins the mesh, and [Mesh.Serve] runs a [Handler] for each task. A
// handler runs only after every check on the request has passed, and gets the
// verified user from [Task.User]. Run the program several times for replicas.
package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/discovery"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/task/notice"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Handler works on one turn of a task. Returning nil completes the task, and an
// error fails it; the caller sees the error's text. A panic fails only its task.
//
// ctx ends when the task is cancelled or revoked, when the task that it works for
// ends, when the user's token is not renewed or Trust.MaxTurn is up, and when the
// agent stops and its time to drain is up.
type Handler func(ctx context.Context, task *Task) error

// Config says who an agent is. Namespace and ID are required.
type Config struct {
	Namespace string
	ID        string
	// Card describes the agent to callers. Its name defaults to the id.
	Card a2a.AgentCard

	// Keys is the signing key ring; see [trustcard.OpenKeyRing]. The default is
	// an ephemeral one, which is safe for restarts and replicas.
	Keys  *trustcard.KeyRing
	Trust identity.Settings
	// RevocationsFile, if set, keeps the revocation list across restarts.
	RevocationsFile string
	// RequireScopes is what the user must hold. Nil means agent:<id>:delegate,
	// and an empty list demands nothing.
	RequireScopes []string
	// RequireBinding refuses base-form tokens.
	RequireBinding bool
	// UnsignedAgents are the agents whose replies and cards count without a
	// signature. Anyone who may answer this agent can then answer for them.
	UnsignedAgents []string

	// MeshSize is the number of components, if that is known. In a mesh of more
	// than 64, an agent follows only the cards that it needs. Without this it first
	// has to hear that many, which is costly when they all start at once.
	MeshSize int
	// Peers are agents whose cards it follows even then. Name those that answer no
	// sync request, if it calls them or they can reach it.
	Peers []string

	// MaxConcurrent caps running handlers; past it callers are told that the
	// agent is full. The default is 256.
	MaxConcurrent int
	// AtMostOnce has a request reach only one replica, both those to this agent and
	// those that it sends. A task whose fate is then unknown fails with delivery_unknown.
	AtMostOnce bool
	// DrainTimeout is how long running tasks get when the agent stops. The
	// default is 10 s.
	DrainTimeout time.Duration
	// AckTimeout is how long a delegation waits to be taken. The default is 10 s.
	AckTimeout time.Duration
	// SilenceTimeout is how long a sub-agent may be silent before its task
	// fails. A working agent is never silent. The default is 20 s.
	SilenceTimeout time.Duration

	Now    func() time.Time // default time.Now
	Logger *zap.Logger      // default discards
}

// Mesh is one replica of an agent, joined to a mesh.
type Mesh struct {
	cfg       Config
	member    *identity.Member
	observer  observe.Observer
	calls     *caller.Client
	notices   *notice.Sender
	directory *discovery.Directory
	hubs      hubClients

	// announcing guards card, and keeps an older one from going out after a newer.
	announcing sync.Mutex
	card       a2a.AgentCard

	mu     sync.Mutex
	server *server
	closed bool
}

// Connect joins a mesh, and returns once the agent's Trust Card has come back
// from the broker and, if Trust.IAM is set, it has had a revocation list. ctx
// limits only that wait.
func Connect(ctx context.Context, conn broker.Conn, cfg Config) (*Mesh, error) {
	ns, nsErr := trustcard.ParseNamespace(cfg.Namespace)
	self, idErr := trustcard.NewComponent(trustcard.Agent, cfg.ID)
	if err := cmp.Or(nsErr, idErr); err != nil {
		return nil, err
	}
	if cfg.MaxConcurrent < 0 || min(cfg.DrainTimeout, cfg.AckTimeout, cfg.SilenceTimeout) < 0 {
		return nil, errors.New("an agent's concurrency and time-outs cannot be negative")
	}
	cfg.MaxConcurrent = cmp.Or(cfg.MaxConcurrent, defaultMaxConcurrent)
	cfg.DrainTimeout = cmp.Or(cfg.DrainTimeout, defaultDrainTimeout)
	interest := &registry.Interest{MeshSize: cfg.MeshSize}
	for _, id := range cfg.Peers {
		peer, err := trustcard.NewComponent(trustcard.Agent, id)
		if err != nil {
			return nil, fmt.Errorf("the agent's peers: %w", err)
		}
		interest.Peers = append(interest.Peers, peer)
	}
	member, err := identity.Join(ctx, conn, identity.Config{
		Namespace: ns, Component: self, Interest: interest, Keys: cfg.Keys, Settings: cfg.Trust, RevocationsFile: cfg.RevocationsFile,
		RequireScopes: cfg.RequireScopes, RequireBinding: cfg.RequireBinding, Now: cfg.Now, Logger: cfg.Logger,
		Features: []trustcard.Feature{trustcard.FeatureRenewal, trustcard.FeatureReplica},
	})
	if err != nil {
		return nil, err
	}
	unsigned := func(id string) bool { return slices.Contains(cfg.UnsignedAgents, id) }
	calls, err := caller.New(ctx, member, caller.Config{
		AckTimeout: cfg.AckTimeout, SilenceTimeout: cfg.SilenceTimeout, Unsigned: unsigned,
		AtMostOnce: func(string) bool { return cfg.AtMostOnce },
	})
	if err != nil {
		member.Close()
		return nil, err
	}
	return &Mesh{
		cfg: cfg, card: cfg.Card, member: member, observer: observe.From(ctx), calls: calls, directory: discovery.NewDirectory(member, unsigned),
		notices: notice.NewSender(ctx, member, gatewayNamed),
	}, nil
}

// gatewayNamed is who hears of a sub-task's end: the gateway that signed its user.
func gatewayNamed(id string) []trustcard.Component {
	gateway, err := trustcard.NewComponent(trustcard.Gateway, id)
	if err != nil {
		return nil
	}
	return []trustcard.Component{gateway}
}

// Serve is [Mesh.Start], then [Mesh.Close] when ctx ends. It returns nil after
// such a stop.
func (m *Mesh) Serve(ctx context.Context, handler Handler) error {
	defer m.Close()
	if err := m.Start(ctx, handler); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

// Start returns once the agent takes tasks, which it does until it is closed.
// Handlers' contexts have the values of ctx.
func (m *Mesh) Start(ctx context.Context, handler Handler) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if handler == nil || m.server != nil || m.closed {
		return errors.New("an agent is started once, with a handler, before it is closed")
	}
	s, err := startServer(observe.With(ctx, m.observer), m, handler)
	if err != nil {
		return fmt.Errorf("agent %s is not ready: %w", m.cfg.ID, err)
	}
	m.server = s
	m.observer.Serving(true)
	m.member.OnPublish(func(ctx context.Context) {
		if err := m.announce(ctx); err != nil && ctx.Err() == nil {
			m.member.Logger().Warn("could not publish the agent card", zap.Error(err))
		}
	})
	return m.announce(ctx)
}

// SetCard replaces the card of an agent that has started, and publishes it.
// After an error the old card stays.
func (m *Mesh) SetCard(ctx context.Context, card a2a.AgentCard) error {
	m.announcing.Lock()
	defer m.announcing.Unlock()
	err := m.publish(ctx, card)
	if err == nil {
		m.card = card
	}
	return err
}

func (m *Mesh) announce(ctx context.Context) error {
	m.announcing.Lock()
	defer m.announcing.Unlock()
	return m.publish(ctx, m.card)
}

func (m *Mesh) publish(ctx context.Context, card a2a.AgentCard) error {
	card.Name, card.Version, card.Streaming = cmp.Or(card.Name, m.cfg.ID), cmp.Or(card.Version, "1.0.0"), true
	if err := discovery.Announce(ctx, m.member, card); !errors.Is(err, broker.ErrDisconnected) {
		return err
	}
	return nil // Reconnecting publishes it.
}

// Close stops taking tasks, lets the running ones drain, fails those that
// remain and leaves the mesh. The broker connection stays open.
func (m *Mesh) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return
	}
	m.closed = true
	m.observer.Serving(false)
	if m.server != nil {
		m.server.stop()
	}
	m.calls.Close()
	m.notices.Close()
	m.hubs.close()
	m.directory.Close()
	m.member.Close()
}

// Card returns another agent's card, as that agent signed it.
func (m *Mesh) Card(ctx context.Context, agentID string) (a2a.AgentCard, error) {
	other, err := trustcard.NewComponent(trustcard.Agent, agentID)
	if err != nil {
		return a2a.AgentCard{}, err
	}
	return m.directory.Lookup(ctx, other)
}

// Refusals returns how many requests this replica has refused, by reason.
func (m *Mesh) Refusals() map[identity.Reason]uint64 { return m.member.Refusals() }
