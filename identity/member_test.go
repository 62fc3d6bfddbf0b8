package identity_test

import (
	"context"
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func startBroker(t *testing.T, edit func(*acl.Grant)) *brokertest.Broker {
	return brokertest.Start(t, brokertest.Config{Members: []acl.Member{{Component: web}, {Component: planner}}, Edit: edit})
}

func join(t *testing.T, b *brokertest.Broker, cfg identity.Config) *identity.Member {
	t.Helper()
	cfg.Namespace = b.Namespace
	member, err := identity.Join(t.Context(), b.Dial(t, cfg.Component.ID()), cfg)
	wantEqual(t, err, nil)
	t.Cleanup(member.Close)
	return member
}

func admit(t *testing.T, member *identity.Member, m broker.Message) identity.Reason {
	t.Helper()
	done := make(chan identity.Reason, 1)
	member.Admit(m, func(_ *identity.Request, refusal *identity.Refusal) {
		if refusal == nil {
			refusal = &identity.Refusal{Reason: accepted}
		}
		done <- refusal.Reason
	})
	return brokertest.Next(t, done)
}

func TestAnAgentThatJoinsLateServesItsFirstRequest(t *testing.T) {
	t.Parallel()
	b := startBroker(t, nil)
	gateway := join(t, b, identity.Config{Component: web})
	agent := join(t, b, identity.Config{Component: planner})
	requests, out := brokertest.Listen(t, agent.Conn(), namespace.Requests(planner)...), to(planner)
	out.Instance = agent.Instance()
	wantEqual(t, gateway.Conn().Publish(t.Context(), brokertest.Must(gateway.SignUser(ada, out)).Message), nil)
	m := brokertest.Next(t, requests)
	wantEqual(t, m.Topic.String(), topics+"agent/request/planner/"+agent.Instance().String())
	wantEqual(t, admit(t, agent, m), accepted)
	wantEqual(t, admit(t, agent, m), identity.Replayed)

	// A key that never turns up is waited for, and then refused once.
	stranger := brokertest.Must(identity.NewSigner(identity.Config{Namespace: namespace, Component: web}))
	wantEqual(t, admit(t, agent, brokertest.Must(stranger.SignUser(ada, out)).Message), identity.UnknownKey)
	wantEqual(t, agent.Refusals(), map[identity.Reason]uint64{identity.Replayed: 1, identity.UnknownKey: 1})
}

func TestAHopWaitsForItsSignersCard(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{{Component: web}, {Component: planner}, {Component: billing}}})
	first := join(t, b, identity.Config{Component: planner})
	m := brokertest.Must(join(t, b, identity.Config{Component: web}).SignUser(ada, to(planner))).Message
	brokertest.Until(t, "planner has web's card", func() bool { return first.Inspect(m).Reason == accepted })
	hop := brokertest.Must(first.SignHop(verify(t, first.Verifier, m, accepted), nil, to(billing))).Message

	// Nobody asks agents for their cards at a cold start.
	second := join(t, b, identity.Config{Component: billing})
	brokertest.Until(t, "billing has only web's card", func() bool { return second.Inspect(hop).Reason == identity.BrokenChain })
	wantEqual(t, admit(t, second, hop), accepted)
}

func TestCardSettings(t *testing.T) {
	t.Parallel()
	b := startBroker(t, nil)
	cards := brokertest.Listen(t, b.Dial(t, brokertest.Tap), namespace.Cards())
	member := join(t, b, identity.Config{
		Component: web, Settings: identity.Settings{CardInterval: 7 * time.Second, CardTimeUnit: trustcard.Milliseconds},
		Now: func() time.Time { return time.Unix(start, 0) },
	})
	var card fields
	wantEqual(t, json.Unmarshal(brokertest.Next(t, cards).Body, &card), nil)
	wantEqual(t, []any{card["issued_at"], card["expires_at"], card["instance"]}, []any{start * 1e3, (start + 35) * 1e3, member.Instance().String()})
	wantEqual(t, member.Settings().ClockSkew, 300*time.Second)
}

func TestTokensOutliveAScheduledRotation(t *testing.T) {
	t.Parallel()
	b, ring := startBroker(t, nil), brokertest.Must(trustcard.EphemeralKeyRing())
	first, anHourOn := ring.Current().ID(), time.Now().Add(61*time.Minute)
	now := func() time.Time { return anHourOn }
	before := brokertest.Must(identity.NewSigner(identity.Config{Namespace: namespace, Component: web, Keys: ring, Now: now}))
	old := brokertest.Must(before.SignUser(ada, to(planner))).Message
	gateway := join(t, b, identity.Config{Component: web, Keys: ring, Settings: identity.Settings{RotateEvery: time.Hour}, Now: now})
	brokertest.Until(t, "the key is replaced", func() bool { return ring.Current().ID() != first })

	agent := join(t, b, identity.Config{Component: planner, Now: now})
	wantEqual(t, admit(t, agent, old), accepted)
	wantEqual(t, admit(t, agent, brokertest.Must(gateway.SignUser(ada, to(planner))).Message), accepted)
	wantEqual(t, len(ring.PublicKeys(anHourOn.Add(24*time.Hour+9*time.Minute))), 2)
}

func TestThereIsNoMemberWithoutACard(t *testing.T) {
	t.Parallel()
	b := startBroker(t, func(g *acl.Grant) { g.Publish = []broker.Filter{namespace.Syncs()} })
	member, err := identity.Join(t.Context(), b.Dial(t, "web"), identity.Config{Namespace: namespace, Component: web})
	wantError(t, err, topics+"trust/gateway/web")
	wantEqual(t, member, nil)

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	wantError(t, errorOf(identity.Join(ended, b.Dial(t, "web"), identity.Config{Namespace: namespace, Component: web})), "canceled")
}

func TestJoiningWithTrustOffWarnsAndPublishesNoCard(t *testing.T) {
	t.Parallel()
	b := startBroker(t, nil)
	cards := brokertest.Listen(t, b.Dial(t, brokertest.Tap), namespace.Cards())
	core, logs := observer.New(zap.WarnLevel)
	member := join(t, b, identity.Config{Component: web, Settings: identity.Settings{Disabled: true}, Logger: zap.New(core)})
	wantEqual(t, logs.FilterMessageSnippet("trust is turned off").Len(), 1)
	wantEqual(t, member.Conn().Publish(t.Context(), broker.Message{Topic: namespace.Card(web), Body: []byte("marker")}), nil)
	wantEqual(t, fmt.Sprintf("%.6s", brokertest.Next(t, cards).Body), "marker")
}
