package simulation_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/gateway"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

// The gateway offers every agent. front may call middle, and middle may call back.
const (
	gatewayID = "web"
	// front has two replicas, and may run a message on both.
	front = "front"
	// middle has one replica, whose login misbehaves: see rogue.
	middle = "middle"
	// back has two replicas, and takes a message at most once.
	back = "back"
)

var (
	namespace = brokertest.Must(trustcard.ParseNamespace("test/simulation"))
	trust     = identity.Settings{TokenTTL: tokenTTL, ClockSkew: skewTolerance}
	callee    = map[string]string{front: middle, middle: back}
)

// mesh is the product under test, all on one network.
type mesh struct {
	history *history
	network *network
	regime  *regime
	http    *http.Client
	// conns has each component's replicas.
	conns      map[string][]*conn
	middleKeys *trustcard.KeyRing
}

func startMesh(t *testing.T, h *history, n *network, dice *rand.Rand) *mesh {
	m := &mesh{history: h, network: n, regime: &regime{history: h}, conns: map[string][]*conn{}}
	m.startGateway(t, dice)
	for _, id := range []string{front, front, middle, back, back} {
		m.startAgent(t, id, dice)
	}
	time.Sleep(time.Second) // The last cards arrive.
	return m
}

// dial gives a new replica its connection and its own wrong clock.
func (m *mesh) dial(id string, dice *rand.Rand) (*conn, func() time.Time) {
	c := m.network.dial(fmt.Sprint(id, len(m.conns[id])+1))
	m.conns[id] = append(m.conns[id], c)
	offset := between(dice, -maxOffset, maxOffset)
	m.history.record(func(moment) { m.history.offsets[c.name] = offset })
	return c, func() time.Time { return time.Now().Add(offset) }
}

func (m *mesh) startAgent(t *testing.T, id string, dice *rand.Rand) {
	c, now := m.dial(id, dice)
	keys := brokertest.Must(trustcard.EphemeralKeyRing())
	if id == middle {
		m.middleKeys = keys
	}
	replica := brokertest.Must(agent.Connect(t.Context(), c, agent.Config{
		Namespace: namespace.String(), ID: id, Keys: keys, Trust: trust, Now: now,
		AckTimeout: ackTimeout, AtMostOnce: id == back,
	}))
	t.Cleanup(replica.Close)
	if err := replica.Start(t.Context(), worker{m.history, id, c.name}.handle); err != nil {
		t.Fatal(err)
	}
}

func (m *mesh) startGateway(t *testing.T, dice *rand.Rand) {
	c, now := m.dial(gatewayID, dice)
	member := brokertest.Must(identity.Join(t.Context(), c, identity.Config{
		Namespace: namespace, Component: component(trustcard.Gateway, gatewayID), Settings: trust, Now: now,
	}))
	t.Cleanup(member.Close)
	g := brokertest.Must(gateway.New(t.Context(), member, gateway.Config{
		Regime: m.regime, Database: filepath.Join(t.TempDir(), "tasks.db"), AckTimeout: ackTimeout,
		Agents: []gateway.Agent{
			{ID: front, Calls: []string{middle}},
			{ID: middle, Calls: []string{back}},
			{ID: back, AtMostOnce: dice.IntN(2) == 0}, // If not told, the gateway learns it from an offer.
		},
	}))
	t.Cleanup(g.Close)

	listener := &pipes{conns: make(chan net.Conn), closed: make(chan struct{})}
	m.http = &http.Client{Transport: &http.Transport{DialContext: listener.dial, DisableKeepAlives: true}}
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	serving.Go(func() {
		if err := g.Serve(t.Context(), listener); err != nil {
			t.Error(err)
		}
	})
}

func component(typ trustcard.Type, id string) trustcard.Component {
	return brokertest.Must(trustcard.NewComponent(typ, id))
}

// pipes is a listener without sockets, since waiting on one would stop the virtual clock.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (p *pipes) dial(context.Context, string, string) (net.Conn, error) {
	client, server := net.Pipe()
	select {
	case p.conns <- server:
		return client, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case c := <-p.conns:
		return c, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}

func (*pipes) Addr() net.Addr { return &net.TCPAddr{} }
