package main

import (
	"context"
	"os"
	"slices"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/nats"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/trustcard"
)

var (
	gatewayLogin = brokertest.Member(trustcard.Gateway, "web")
	// agentLogin has the id that the example agent logs in with.
	agentLogin = brokertest.Member(trustcard.Agent, "greeter")
)

// stage owns what one measurement starts, so that none weighs on the next.
type stage struct {
	options
	ctx      context.Context
	cleanups []func()
}

func (s *stage) onClose(f func()) { s.cleanups = append(s.cleanups, f) }

func (s *stage) close() {
	for _, f := range slices.Backward(s.cleanups) {
		f()
	}
}

// broker starts a NATS server on loopback, with the compiled ACLs on.
func (s *stage) broker() (*brokertest.Broker, error) {
	b, err := brokertest.Open(s.ctx, brokertest.Config{Members: []acl.Member{gatewayLogin, agentLogin}})
	if err == nil {
		s.onClose(b.Stop)
	}
	return b, err
}

func (s *stage) dial(b *brokertest.Broker, login acl.Member) (broker.Conn, error) {
	conn, err := nats.Dial(s.ctx, nats.Config{URL: b.URL, User: login.Component.ID(), Password: b.Password})
	if err == nil {
		s.onClose(func() { _ = conn.Close() })
	}
	return conn, err
}

// serve runs the agent.
func (s *stage) serve(b *brokertest.Broker, cfg identity.Config, handler agent.Handler) error {
	conn, err := s.dial(b, agentLogin)
	if err != nil {
		return err
	}
	mesh, err := agent.Connect(s.ctx, conn, agent.Config{Namespace: brokertest.Namespace, ID: agentLogin.Component.ID(), Trust: cfg.Settings, Now: cfg.Now})
	if err != nil {
		return err
	}
	s.onClose(mesh.Close)
	return mesh.Start(s.ctx, handler)
}

// sender is a gateway without its HTTP side and its databases.
type sender struct {
	*identity.Member
	calls *caller.Client
	// pings has it ask for an offer before every request, as it does in light traffic.
	pings bool
}

func (s *stage) sender(b *brokertest.Broker, cfg identity.Config) (*sender, error) {
	conn, err := s.dial(b, gatewayLogin)
	if err != nil {
		return nil, err
	}
	cfg.Namespace, cfg.Component = b.Namespace, gatewayLogin.Component
	member, err := identity.Join(s.ctx, conn, cfg)
	if err != nil {
		return nil, err
	}
	s.onClose(member.Close)
	from := &sender{Member: member}
	from.calls, err = caller.New(s.ctx, member, caller.Config{AtMostOnce: func(string) bool { return from.pings }})
	if err != nil {
		return nil, err
	}
	s.onClose(from.calls.Close)
	return from, nil
}

// pair starts a broker, the agent and a sender. It uses cfg's Settings and Now.
func (s *stage) pair(cfg identity.Config, handler agent.Handler) (*sender, *brokertest.Broker, error) {
	b, err := s.broker()
	if err != nil {
		return nil, nil, err
	}
	from, err := s.sender(b, cfg)
	if err != nil {
		return nil, nil, err
	}
	return from, b, s.serve(b, cfg, handler)
}

// send runs one task to its end.
func (g *sender) send(ctx context.Context, request a2a.Request, onEvent func(a2a.Event) error) (caller.Result, error) {
	exchange, err := g.calls.Open(caller.Call{
		Agent: agentLogin.Component, Task: trustcard.NewTaskID(), Request: request,
		Sign: func(out identity.Outgoing) (identity.Signed, error) { return g.SignUser(user, out) },
	})
	if err != nil {
		return caller.Result{}, err
	}
	defer exchange.Close()
	return exchange.Wait(ctx, onEvent)
}

func (s *stage) tempDir() (string, error) {
	dir, err := os.MkdirTemp("", "trustmesh-bench-")
	if err == nil {
		s.onClose(func() { _ = os.RemoveAll(dir) })
	}
	return dir, err
}
