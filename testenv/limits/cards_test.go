package limits_test

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// namedKey signs under a kid of a trial's choosing.
type namedKey struct {
	trustcard.SigningKey
	kid string
}

func (k namedKey) ID() string { return k.kid }

func newKey(kid string) namedKey { return namedKey{must(trustcard.EphemeralKeyRing()).Current(), kid} }

// cardOf is the card of a new instance, padded to a size.
func cardOf(ns trustcard.Namespace, owner trustcard.Component, size int, keys ...namedKey) broker.Message {
	card := trustcard.Card{Namespace: ns, Component: owner, Instance: trustcard.NewInstance(), IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour)}
	for _, key := range keys {
		card.Keys = append(card.Keys, key.Public())
	}
	m := must(card.Message(trustcard.Seconds))
	body := string(m.Body)
	for _, key := range keys {
		body = strings.Replace(body, key.SigningKey.ID(), key.kid, 1)
	}
	m.Body = []byte(body + strings.Repeat(" ", max(0, size-len(body))))
	return m
}

func TestCardsOnTheBroker(t *testing.T) {
	t.Parallel()
	p := start(t, layout{components: peerComponents + "\n  - {type: agent, id: wordy, external: true}"}).peers()
	ns := p.file.Namespace
	// useCard publishes a card, and then a task under its first key. Cards arrive in
	// order, so one that follows it shows when the first has been judged.
	useCard := func(t *testing.T, size int, keys ...namedKey) error {
		marker := newKey(unique())
		check(t, p.gateway.Conn().Publish(t.Context(), cardOf(ns, p.gateway.Component(), size, keys...)))
		check(t, p.gateway.Conn().Publish(t.Context(), cardOf(ns, p.gateway.Component(), 0, marker)))
		brokertest.Until(t, "the agent has the cards", func() bool { return p.lists(t, marker) })
		return exchange(t, p.gateway, p.request(keys[0], unique(), sending(hello), 0))
	}
	wordy := p.serve("wordy", 0, builtin.Echo)
	limittest.Run(t, p.allocated,
		limit{What: "A Trust Card", Ran: p.echoes, Try: func(t *testing.T, n int) error { return useCard(t, n, newKey(unique())) }},
		limit{What: "Keys on a Trust Card", Ran: p.echoes, Try: func(t *testing.T, n int) error {
			keys := make([]namedKey, n)
			for i := range keys {
				keys[i] = newKey(unique())
			}
			return useCard(t, 0, keys...)
		}},
		limit{What: "A `kid`", Ran: p.echoes, Try: func(t *testing.T, n int) error { return useCard(t, 0, newKey(letters(n))) }},
		limit{What: "An agent card", Slack: 1 << 10, Refusal: "the limit is 262144", Try: func(t *testing.T, n int) error {
			description := letters(n)
			if err := wordy.SetCard(t.Context(), a2a.AgentCard{Description: description}); err != nil {
				return err
			}
			p.awaitCard(t, "wordy", description)
			return nil
		}},
	)
	p.AwaitLog("the card has 65537 bytes, and the limit is 65536")
}

// lists reports whether the agent echo knows a key, without running its handler.
func (p *peers) lists(t *testing.T, key namedKey) bool {
	declined := exchange(t, p.gateway, p.request(key, unique(), `{"jsonrpc":"2.0","id":1,"method":"ListTasks"}`, 0))
	return strings.Contains(declined.Error(), "lists no tasks")
}

func (m *mesh) awaitCard(t *testing.T, agentID, text string) {
	brokertest.Until(t, "the gateway serves the card", func() bool {
		return holds(text)(fetch(m.request(http.MethodGet, m.url+"/a2a/"+agentID+"/.well-known/agent-card.json", "", nil))) == nil
	})
}

func verifies(r *registry.Registry, owner trustcard.Component, key namedKey) error {
	return r.Verify(owner, key.kid, "text", must(key.Sign("text")))
}

func TestARegistry(t *testing.T) {
	const few = 50
	b := brokertest.Start(t, brokertest.Config{})
	ns, owner := b.Namespace, callertest.Agent("owner")
	// first gives a registry one card and then n-1 more, and tries the key of the first.
	first := func(t *testing.T, n int, kid string, later func() namedKey) error {
		r, key := registry.New(registry.Config{Namespace: ns}), newKey(kid)
		check(t, r.Accept(cardOf(ns, owner, 0, key)))
		for range n - 1 {
			check(t, r.Accept(cardOf(ns, owner, 0, later())))
		}
		return verifies(r, owner, key)
	}
	// hold counts on a second check that blocks, so that no message leaves meanwhile.
	hold := func(t *testing.T, sizes ...int) (refusal error) {
		r := must(registry.Follow(t.Context(), b.Dial(t, brokertest.Tap), registry.Config{Namespace: ns, IgnoreRevocations: true}))
		defer r.Close()
		ctx, release := context.WithCancel(t.Context())
		defer release()
		for _, size := range sizes {
			checks, result := 0, make(chan error, 1)
			r.Resolve(size, func() error {
				if checks++; checks > 1 {
					<-ctx.Done()
				}
				return r.Verify(owner, "made-up", "", nil)
			}, func(err error) { result <- err })
			if len(result) > 0 {
				refusal = <-result
			}
		}
		return refusal
	}
	limittest.Run(t, limittest.Allocated,
		limit{What: "Different keys under one `kid`", Refusal: registry.ErrBadSignature.Error(), Try: func(t *testing.T, n int) error {
			return first(t, n, "shared", func() namedKey { return newKey("shared") })
		}},
		limit{What: "Instances of a component", Refusal: "lists the key", Uses: 100, Wastes: 1000, Try: func(t *testing.T, n int) error {
			other := newKey("other")
			return first(t, n, "first", func() namedKey { return other })
		}},
		limit{What: "Components in a registry", Set: few, Default: "registry/limits.go defaultMaxComponents", Refusal: "at its limit", Try: func(_ *testing.T, n int) (refusal error) {
			r, key := registry.New(registry.Config{Namespace: ns, MaxComponents: few}), newKey("only")
			for i := range n {
				refusal = r.Accept(cardOf(ns, callertest.Agent(strconv.Itoa(i)), 0, key))
			}
			return errors.Join(refusal, verifies(r, callertest.Agent("0"), key))
		}},
		limit{What: "Messages waiting for a key", Refusal: "no live card", Try: func(t *testing.T, n int) error { return hold(t, make([]int, n)...) }},
		limit{What: "Size of the messages waiting for a key", Refusal: "no live card", Try: func(t *testing.T, n int) error { return hold(t, n/2, n-n/2) }},
	)
}
