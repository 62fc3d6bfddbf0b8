package limits_test

import (
	"bytes"
	"context"
	"encoding/json"
	"strings"
	"sync/atomic"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// stalled is the connection of a component whose every refusal waits for the test.
// So the order in which it works shows without a clock.
type stalled struct {
	broker.Conn
	log            *zap.Logger
	step, served   chan struct{}
	forged, honest atomic.Int32
}

func stall(t *testing.T, conn broker.Conn) *stalled {
	s := &stalled{Conn: conn, step: make(chan struct{}, 2), served: make(chan struct{}, 10)}
	core, _ := observer.New(zap.WarnLevel)
	s.log = zap.New(core, zap.Hooks(func(line zapcore.Entry) error {
		if strings.HasPrefix(line.Message, "refused a") {
			select {
			case <-s.step:
			case <-t.Context().Done():
			}
		}
		return nil
	}))
	return s
}

func (s *stalled) Subscribe(ctx context.Context, want broker.Subscription) (func(), error) {
	handle := want.Handler
	want.Handler = func(m broker.Message) {
		if handle(m); bytes.Contains(m.Body, []byte("forged")) {
			s.forged.Add(1)
		} else if s.forged.Load() > 0 && (bytes.Contains(m.Body, []byte("honest")) || m.Properties.Get(taskwire.PropPing) != "") {
			s.honest.Add(1)
		}
	}
	return s.Conn.Subscribe(ctx, want)
}

// overtaken has an honest call follow a backlog of forged ones, of which only two are let go for
// each of its messages.
func (s *stalled) overtaken(t *testing.T, rogue broker.Conn, forged func() broker.Message, call func()) {
	const backlog = 500
	for range backlog {
		check(t, rogue.Publish(t.Context(), forged()))
	}
	brokertest.Until(t, "the flood has arrived", func() bool { return s.forged.Load() == backlog })
	call()
	var arrived int32
	brokertest.Until(t, "the honest call is served", func() bool {
		for ; arrived < s.honest.Load(); arrived++ {
			s.step <- struct{}{}
			s.step <- struct{}{}
		}
		return len(s.served) > 0
	})
}

func TestAKnownCallerOvertakesForgeriesInItsName(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.Agent, "echo")}})
	s := stall(t, b.Dial(t, "echo"))
	served := must(agent.Connect(t.Context(), s, agent.Config{Namespace: brokertest.Namespace, ID: "echo", RequireScopes: []string{}, Logger: s.log}))
	t.Cleanup(served.Close)
	check(t, served.Start(t.Context(), func(context.Context, *agent.Task) error { s.served <- struct{}{}; return nil }))
	web := callertest.NewGateway(t, b, "web", identity.Config{}, caller.Config{})
	web.Start(t, web.Call(callertest.User("ada"), "echo", "first"))
	brokertest.Next(t, s.served)

	task := trustcard.NewTaskID()
	m := must(web.SignUser(callertest.User("ada"), identity.Outgoing{To: callertest.Agent("echo"), Task: task, Body: []byte(sending(`"messageId":"forged"`))})).Message
	user := userClaims(task.String())
	user["iss"] = "web"
	m.Properties = m.Properties.With("userIdentityJWT", must(jws.Sign(newKey(web.Keys().Current().ID()), "JWT", user)))
	s.overtaken(t, b.Dial(t, brokertest.Tap), func() broker.Message {
		return broker.Message{Topic: m.Topic, Body: m.Body, Properties: m.Properties.With(fair.PropPass, fair.NewPasses().For(callertest.Agent("echo")))}
	}, func() { web.Start(t, web.Call(callertest.User("ada"), "echo", "honest")) })
}

func TestAServiceCallOvertakesAnotherLoginsForgeries(t *testing.T) {
	t.Parallel()
	iam, rogue := brokertest.Member(trustcard.IAM, "iam"), brokertest.Member(trustcard.Gateway, "rogue")
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{brokertest.Member(trustcard.Gateway, "web"), iam, rogue}})
	s := stall(t, b.Dial(t, "iam"))
	member := must(identity.Join(t.Context(), s, identity.Config{Namespace: b.Namespace, Component: iam.Component, Logger: s.log}))
	t.Cleanup(member.Close)
	t.Cleanup(must(service.Serve(t.Context(), member, func(context.Context, string, json.RawMessage) (json.RawMessage, *service.Error) {
		s.served <- struct{}{}
		return json.RawMessage(`{}`), nil
	})))
	web := callertest.Join(t, b, trustcard.Gateway, "web", identity.Config{})
	client := must(service.NewClient(t.Context(), web.Member, iam.Component))
	t.Cleanup(client.Close)
	must(client.Call(t.Context(), "first", nil, false))
	brokertest.Next(t, s.served)

	called := make(chan error, 1)
	s.overtaken(t, b.Dial(t, "rogue"), func() broker.Message {
		return broker.Message{Topic: b.Namespace.ServiceRequest(iam.Component, rogue.Component), Body: []byte("forged")}
	}, func() {
		go func() {
			_, err := client.Call(t.Context(), "honest", nil, false)
			called <- err
		}()
	})
	check(t, <-called)
}
