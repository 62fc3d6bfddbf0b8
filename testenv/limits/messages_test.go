package limits_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/trustcard"
)

// claims are those of any JWS that a trial writes itself, to get past our signer's own limits.
type claims = map[string]any

// signedAt returns a JWS of about size bytes: base64 cannot reach every length.
func signedAt(key jws.Key, typ string, c claims, size int) string {
	c["pad"] = ""
	if short := size - len(must(jws.Sign(key, typ, c))); short > 0 {
		c["pad"] = letters(short * 3 / 4)
	}
	return must(jws.Sign(key, typ, c))
}

const base64Slack = 2

// peers are a gateway and an agent that speak the protocol by hand.
type peers struct {
	*mesh
	gateway, relay *identity.Member
	replies        <-chan broker.Message
}

const peerComponents = `
  - {type: gateway, id: own, external: true}
  - {type: agent, id: relay, external: true, calls: [echo]}`

func (m *mesh) peers() *peers {
	p := &peers{mesh: m, gateway: m.join("own"), relay: m.join("relay")}
	p.replies = brokertest.Listen(m.t, p.gateway.Conn(), m.file.Namespace.Replies(p.gateway.Component())...)
	return p
}

func userClaims(task string) claims {
	now := time.Now().Unix()
	return claims{"iss": "own", "sub": "ada", "iat": now, "exp": now + 3600, "jti": rand.Text(), "task_id": task, "scopes": []string{"*"}}
}

// request has a base-form token of a size, under a key.
func (p *peers) request(key jws.Key, task, body string, tokenBytes int) broker.Message {
	ns := p.file.Namespace
	return broker.Message{Topic: ns.Request(callertest.Agent("echo"), trustcard.Instance{}), Body: []byte(body), Properties: broker.Properties{
		{Name: "taskId", Value: task},
		{Name: "replyTo", Value: ns.Response(p.gateway.Component(), trustcard.NewTaskID()).String()},
		{Name: "userIdentityJWT", Value: signedAt(key, "JWT", userClaims(task), tokenBytes)},
	}}
}

func (p *peers) plain(task, body string) broker.Message {
	return p.request(p.gateway.Keys().Current(), task, body, 0)
}

// chain has hops from relay to itself, and a last one of a size to echo.
func (p *peers) chain(hops, lastBytes int) broker.Message {
	task := trustcard.NewTaskID()
	m := p.plain(task.String(), sending(hello))
	replyTo := p.file.Namespace.Response(p.relay.Component(), task).String()
	binding := func(to string) claims {
		return claims{"to": to, "msg": jws.Digest([]byte(replyTo + "\n\n\n" + sending(hello)))}
	}
	user := userClaims(task.String())
	user["bind"] = binding("relay")
	links := []string{signedAt(p.gateway.Keys().Current(), "JWT", user, 0)}
	for i := range hops {
		hop, size := claims{"iss": "relay", "iat": user["iat"], "jti": rand.Text(), "task_id": task.String(), "prev": jws.Digest([]byte(links[i])), "bind": binding("relay")}, 0
		if i == hops-1 {
			hop["bind"], size = binding("echo"), lastBytes
		}
		links = append(links, signedAt(p.relay.Keys().Current(), "hop+jwt", hop, size))
	}
	m.Properties = m.Properties.With("replyTo", replyTo).With("userIdentityJWT", links[0]).With("identityHops", strings.Join(links[1:], ","))
	return m
}

// exchange sends a request, and returns its final reply unless the task completed.
func exchange(t *testing.T, from *identity.Member, m broker.Message) error {
	replies := brokertest.Listen(t, from.Conn(), must(broker.ParseFilter(m.Properties.Get("replyTo"))))
	if err := from.Conn().Publish(t.Context(), m); err != nil {
		return err
	}
	return completed(string(brokertest.Next(t, replies).Body), nil)
}

// ignored is a message with a member that nobody reads.
func ignored(value string) string { return sending(hello + `,"other":` + value) }

func nested(levels int) string { return strings.Repeat("[", levels) + strings.Repeat("]", levels) }

func TestWhatEachBrokerCarries(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"nats", "mosquitto"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			p := start(t, layout{broker: kind, components: peerComponents}).peers()
			// MQTT has no room for a property of ten times the size, and its adapter says so.
			overMQTT := func(err error) error {
				if kind == "mosquitto" && err != nil && strings.Contains(err.Error(), "65535") {
					return fmt.Errorf("too_large to send: %w", err)
				}
				return err
			}
			limits := []limit{
				{What: "A message with its properties", Refusal: "the limit is 8388608 bytes", Ran: p.echoes, Uses: 200, Wastes: 8, Try: func(t *testing.T, n int) error {
					m := p.plain(unique(), "")
					m.Body = []byte(padded(ignored(`"…"`), n-m.Size()))
					return exchange(t, p.gateway, m)
				}},
				{What: "A request's body, with the token that the gateway adds", Slack: 2 << 10, Ran: p.echoes, Uses: 900, Wastes: 8, Try: func(_ *testing.T, n int) error {
					return p.echoWhole(n, true)
				}},
				{What: "A topic", Refusal: "250", Try: func(t *testing.T, n int) error {
					topic, err := broker.ParseTopic(padded("test/limits/a2a/v1/gateway/status/own/…", n))
					if err != nil {
						return err
					}
					check(t, p.relay.Conn().Publish(t.Context(), broker.Message{Topic: topic}))
					for {
						if brokertest.Next(t, p.replies).Topic == topic {
							return nil
						}
					}
				}},
				{What: "A user token", Slack: base64Slack, Ran: p.echoes, Try: func(t *testing.T, n int) error {
					return overMQTT(exchange(t, p.gateway, p.request(p.gateway.Keys().Current(), unique(), sending(hello), n)))
				}},
				{What: "A hop", Slack: base64Slack, Ran: p.echoes, Try: func(t *testing.T, n int) error { return overMQTT(exchange(t, p.relay, p.chain(1, n))) }},
				{What: "Hops in a chain", Ran: p.echoes, Try: func(t *testing.T, n int) error { return exchange(t, p.relay, p.chain(n, 0)) }},
			}
			if kind == "mosquitto" {
				limits = append(limits, limit{What: "A property on MQTT", Refusal: "65535", Ran: p.echoes, Try: func(t *testing.T, n int) error {
					m := p.plain(unique(), sending(hello))
					m.Properties = m.Properties.With("other", letters(n))
					return exchange(t, p.gateway, m)
				}})
			}
			limittest.Run(t, p.allocated, limits...)
		})
	}
}

func TestMessages(t *testing.T) {
	t.Parallel()
	const share = 20
	p := start(t, layout{components: peerComponents + `
  - {type: agent, id: loop, external: true, calls: [loop, echo]}
  - {type: agent, id: forgetful, builtin: echo, identity: {replay_share: ` + strconv.Itoa(share) + `}}
  - {type: gateway, id: second, external: true}
  - {type: gateway, id: third, external: true}`}).peers()
	p.serve("loop", 0, func(ctx context.Context, task *agent.Task) error {
		next, left := "loop", must(strconv.Atoi(task.Text()))-1
		if left == 0 {
			next = "echo"
		}
		_, err := task.Delegate(ctx, next, a2a.Text(strconv.Itoa(left)))
		return err
	})
	signers := []*identity.Member{p.gateway, p.join("second"), p.join("third")}
	posted := func(body func(n int) string) func(*testing.T, int) error {
		return func(_ *testing.T, n int) error { return completed(p.post("/a2a/echo", body(n))) }
	}
	const aboveMember = 3 // the request, its params and the message
	limittest.Run(t, p.allocated,
		limit{What: "Hops in a chain", Ran: p.echoes, Try: func(_ *testing.T, n int) error { return succeeded(p.ask("loop", strconv.Itoa(n))) }},
		limit{What: "A task id", Ran: p.echoes, Try: func(t *testing.T, n int) error { return exchange(t, p.gateway, p.plain(letters(n), sending(hello))) }},
		limit{What: "JSON nesting", Ran: p.echoes, Try: func(t *testing.T, n int) error {
			body := sending(hello + `,"metadata":{"deep":` + nested(n-aboveMember-1) + `}`)
			direct, overHTTP := exchange(t, p.gateway, p.plain(unique(), body)), completed(p.post("/a2a/echo", body))
			if (direct == nil) != (overHTTP == nil) || overHTTP != nil && !strings.Contains(overHTTP.Error(), "-32600") {
				t.Errorf("at %d levels the agent gave %v, and the gateway %v", n, direct, overHTTP)
			}
			return direct
		}},
		limit{What: "A JSON-RPC id, with its quotes", Ran: p.echoes, Try: posted(func(n int) string {
			return strings.Replace(sending(hello), `"1"`, padded(`"…"`, n), 1)
		})},
		limit{What: "A `messageId` or `contextId`", Ran: p.echoes, Try: posted(func(n int) string {
			return sending(`"messageId":"` + letters(n) + `","parts":[{"text":"hello"}]`)
		})},
		limit{What: "A `messageId` or `contextId`", Ran: p.echoes, Try: posted(func(n int) string { return sending(hello + `,"contextId":"` + letters(n) + `"`) })},
		limit{What: "A receipt or a data signature", Slack: base64Slack, Refusal: "more than 8192 bytes", Try: func(t *testing.T, n int) error {
			task, body, key := trustcard.NewTaskID(), []byte("answer"), p.gateway.Keys().Current()
			c := claims{"iss": "own", "iat": time.Now().Unix(), "task_id": task.String(), "body": jws.Digest(body), "namespace": "test/limits", "purpose": "test"}
			_, receipt := p.gateway.VerifyReceipt(signedAt(key, "receipt+jwt", c, n), p.gateway.Component(), task, body)
			_, data := p.gateway.VerifyData("test", p.gateway.Component(), body, signedAt(key, "data+jwt", c, n))
			return agreed(t, receipt, data)
		}},
		// Each try has a signer of its own, so the last one shows that a full share harms no other.
		limit{What: "Recent requests of one signer, at one replica", Set: share, Default: "identity/limits.go defaultReplayShare", Try: func(t *testing.T, n int) (err error) {
			signer := signers[0]
			signers = signers[1:]
			for range n {
				out := identity.Outgoing{To: callertest.Agent("forgetful"), Task: trustcard.NewTaskID(), Body: []byte(sending(hello))}
				err = exchange(t, signer, must(signer.SignUser(callertest.User("ada"), out)).Message)
			}
			return err
		}},
	)
}

// agreed is for a limit that holds in several places, which must all refuse or all accept.
func agreed(t *testing.T, outcomes ...error) error {
	t.Helper()
	for _, err := range outcomes {
		if (err == nil) != (outcomes[0] == nil) {
			t.Errorf("the limit holds in only some places: %.300v", outcomes)
		}
	}
	return errors.Join(outcomes...)
}
