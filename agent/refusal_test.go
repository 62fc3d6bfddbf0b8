package agent_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

const propToken = "userIdentityJWT"

// forge signs requests to the agent back for one task, rightly or wrongly.
type forge struct {
	*world
	keys *trustcard.KeyRing // the gateway's
	out  identity.Outgoing
}

func newForge(t *testing.T) forge {
	keys := brokertest.Must(trustcard.EphemeralKeyRing())
	request := callertest.Message("hi")
	request.Version, request.ID = a2a.V1, "7"
	return forge{newWorld(t, setup{gateway: identity.Config{Keys: keys}}), keys, identity.Outgoing{
		To: callertest.Agent("back"), Task: trustcard.NewTaskID(), ReplyKey: identity.NewReplyKey(), Body: brokertest.Must(request.Marshal()),
	}}
}

func (f forge) good() broker.Message { return brokertest.Must(f.web.SignUser(alice, f.out)).Message }

// as signs as a gateway of any name, with the keys of web unless cfg has others.
func (f forge) as(id string, cfg identity.Config) broker.Message {
	cfg.Namespace, cfg.Component = f.Namespace, brokertest.Member(trustcard.Gateway, id).Component
	if cfg.Keys == nil {
		cfg.Keys = f.keys
	}
	m := brokertest.Must(brokertest.Must(identity.NewSigner(cfg)).SignUser(alice, f.out)).Message
	return with(m, "replyTo", f.Namespace.Response(f.web.Component(), f.out.Task).String())
}

func (f forge) signedAt(offset time.Duration) broker.Message {
	return f.as("web", identity.Config{Now: func() time.Time { return time.Now().Add(offset) }})
}

// accepted has the agent serve a request, and returns it.
func (f forge) accepted() broker.Message {
	m := f.good()
	equal(f.t, "the first answer is an error", f.ask(m).Error != nil, false)
	return m
}

func (f forge) publish(m broker.Message) {
	f.t.Helper()
	equal(f.t, "publish", f.web.Conn().Publish(f.t.Context(), m), nil)
}

func (f forge) ask(m broker.Message) a2a.Response {
	f.t.Helper()
	replies := f.replies(f.web.Component())
	f.publish(m)
	return brokertest.Must(a2a.ParseResponse(nextWhere(f.t, replies, onTopic("/response/")).Body))
}

func with(m broker.Message, property, value string) broker.Message {
	m.Properties = m.Properties.With(property, value)
	return m
}

var refusals = map[identity.Reason]func(forge) broker.Message{
	identity.TooLarge:      func(f forge) broker.Message { return with(f.good(), propToken, strings.Repeat("a", 32<<10+1)) },
	identity.MissingToken:  func(f forge) broker.Message { return with(f.good(), propToken, "") },
	identity.Malformed:     func(f forge) broker.Message { return with(f.good(), propToken, "a.b.c") },
	identity.UnknownIssuer: func(f forge) broker.Message { return f.as("ghost", identity.Config{}) },
	identity.NotAGateway: func(f forge) broker.Message {
		keys := brokertest.Must(trustcard.EphemeralKeyRing())
		callertest.Join(f.t, f.Broker, trustcard.Agent, "front", identity.Config{Keys: keys})
		return f.as("front", identity.Config{Keys: keys})
	},
	identity.UnknownKey: func(f forge) broker.Message {
		return f.as("web", identity.Config{Keys: brokertest.Must(trustcard.EphemeralKeyRing())})
	},
	identity.BadSignature: func(f forge) broker.Message {
		one, other := f.good().Properties.Get(propToken), f.good().Properties.Get(propToken)
		return with(f.good(), propToken, one[:strings.LastIndex(one, ".")]+other[strings.LastIndex(other, "."):])
	},
	identity.Expired:     func(f forge) broker.Message { return f.signedAt(-2 * time.Hour) },
	identity.NotYetValid: func(f forge) broker.Message { return f.signedAt(time.Hour) },
	identity.BrokenChain: func(f forge) broker.Message {
		front := callertest.Join(f.t, f.Broker, trustcard.Agent, "front", identity.Config{})
		toFront := f
		toFront.out.To = front.Component()
		admitted := make(chan *identity.Request, 1)
		front.Admit(toFront.good(), func(r *identity.Request, _ *identity.Refusal) { admitted <- r })
		hop := brokertest.Must(front.SignHop(brokertest.Next(f.t, admitted), nil, f.out))
		return with(toFront.rerouted(), "identityHops", hop.Properties.Get("identityHops")) // The hop names another token.
	},
	identity.TaskMismatch: func(f forge) broker.Message {
		other := f
		other.out.Task = trustcard.NewTaskID()
		return with(f.good(), propToken, other.good().Properties.Get(propToken))
	},
	identity.Unbound: func(f forge) broker.Message {
		return f.as("web", identity.Config{Settings: identity.Settings{BaseForm: true}})
	},
	identity.WrongRecipient: func(f forge) broker.Message {
		f.out.To = callertest.Agent("front")
		return f.rerouted()
	},
	identity.MessageMismatch: func(f forge) broker.Message {
		m := f.good()
		m.Body = []byte(strings.Replace(string(m.Body), `"hi"`, `"pay"`, 1))
		return m
	},
	identity.Stale:    func(f forge) broker.Message { return f.signedAt(-10 * time.Minute) },
	identity.Replayed: forge.accepted,
	identity.MissingScope: func(f forge) broker.Message {
		return brokertest.Must(f.web.SignUser(identity.Claims{Subject: "alice", Scopes: []string{"agent:front:delegate"}}, f.out)).Message
	},
	identity.Overloaded: func(f forge) broker.Message {
		f.accepted()
		return f.good()
	},
}

// rerouted is a good request that reaches back, whoever it is for.
func (f forge) rerouted() broker.Message {
	m := f.good()
	m.Topic = f.Namespace.Request(callertest.Agent("back"), trustcard.Instance{})
	return m
}

func TestEveryRefusal(t *testing.T) {
	t.Parallel()
	for reason, build := range refusals {
		t.Run(string(reason), func(t *testing.T) {
			f := newForge(t)
			cfg := agent.Config{ID: "back", RequireBinding: true}
			if reason == identity.Overloaded {
				cfg.Trust.ReplayShare = 1
			}
			back := f.serveWith(cfg, builtin.Echo)
			m := build(f)
			runs := back.runs.Load()
			response := f.ask(m)
			equal(t, "answer", string(brokertest.Must(json.Marshal(response.Error))),
				fmt.Sprintf(`{"code":-32600,"message":"Authentication failed","data":{"reason":%q,"task_id":%q}}`, reason, f.out.Task))
			equal(t, "JSON-RPC id", response.ID, "7")
			if got := back.Refusals(); !maps.Equal(got, map[identity.Reason]uint64{reason: 1}) {
				t.Errorf("counted %v", got)
			}
			equal(t, "log entries", back.log.FilterField(zap.String("reason", string(reason))).FilterField(zap.String("task_id", f.out.Task.String())).Len(), 1)

			chat := f.chat() // One signer's overload is no other's.
			signed := brokertest.Must(chat.SignUser(bob, f.out))
			replies := f.replies(chat.Component())
			f.publish(signed.Message)
			nextWhere(t, replies, inBody("COMPLETED"))
			equal(t, "runs", back.runs.Load(), runs+1)
		})
	}
}

func TestNoAnswerOutsideResponseTopics(t *testing.T) {
	f := newForge(t)
	back := f.serve("back", builtin.Echo)
	// The agent's own connection shows what it tries, whatever the ACL would let through.
	published := make(chan broker.Message, 64)
	back.wire.Tamper(func(m broker.Message) []broker.Message {
		if m.Properties.Get("replySeq") != "" {
			published <- m
		}
		return []broker.Message{m}
	})
	topics := []string{
		f.Namespace.Card(callertest.Agent("back")).String(), f.Namespace.Discovery().String(), f.Namespace.Status(f.web.Component(), f.out.Task).String(),
		"acme/other/a2a/v1/gateway/response/web/t", brokertest.Namespace + "/a2a/v1/gateway/response/web/*", "",
	}
	for _, topic := range topics {
		f.publish(with(f.good(), "replyTo", topic))
	}
	brokertest.Until(t, "all are refused", func() bool { return back.Refusals()[identity.MessageMismatch] == uint64(len(topics)) })
	call := f.web.Call(alice, "back", "hi")
	f.start(call).Ends(t, a2a.StateCompleted, "hi")
	back.Close()
	for len(published) > 0 {
		if m := <-published; !onTopic(call.Task.String())(m) {
			t.Errorf("answered on %s", m.Topic)
		}
	}
}

func TestSignedGarbageGetsAnError(t *testing.T) {
	f := newForge(t)
	back := f.serve("back", builtin.Echo)
	for body, want := range map[string]a2a.Code{
		"": a2a.CodeParse, "\xff{": a2a.CodeParse, `{"id":1,"id":2}`: a2a.CodeParse, `[]`: a2a.CodeInvalidRequest, `null`: a2a.CodeInvalidRequest,
		`{"jsonrpc":"2.0","id":1,"method":"Dance"}`:                                                 a2a.CodeMethodNotFound,
		`{"jsonrpc":"2.0","id":1,"method":"ListTasks"}`:                                             a2a.CodeUnsupported,
		`{"jsonrpc":"2.0","id":1,"method":"SendMessage","params":{}}`:                               a2a.CodeInvalidParams,
		`{"jsonrpc":"2.0","id":1,"method":"GetTask","params":{"id":"` + f.out.Task.String() + `"}}`: a2a.CodeTaskNotFound,
	} {
		f.out.Body = []byte(body)
		if got := f.ask(f.good()).Error; got == nil || got.Code != want {
			t.Errorf("%q: got %+v, want code %d", body, got, want)
		}
	}
	equal(t, "runs", back.runs.Load(), 0)
}

// The cards come from the gateway's own login, so only the agent can refuse them.
func TestRefusedCardsLeaveTheAgentServing(t *testing.T) {
	f := newForge(t)
	back := f.serve("back", builtin.Echo)
	f.send("back", "first").Ends(t, a2a.StateCompleted, "first") // So the real card is held.
	keys, now := brokertest.Must(trustcard.EphemeralKeyRing()), time.Now()
	card := func(issued time.Time, from, to string) broker.Message {
		m := brokertest.Must(trustcard.Card{
			Namespace: f.Namespace, Component: f.web.Component(), Keys: keys.PublicKeys(now), IssuedAt: issued, ExpiresAt: issued.Add(time.Hour),
		}.Message(trustcard.Seconds))
		m.Body = []byte(strings.Replace(string(m.Body), from, to, 1))
		return m
	}
	for cause, m := range map[string]broker.Message{
		"invalid JSON":         card(now, "{", ""),
		"its topic belongs to": card(now, `"web"`, `"chat"`),
		"expired":              card(now.Add(-2*time.Hour), "", ""),
		"issued in the future": card(now.Add(time.Hour), "", ""),
		"private key material": card(now, `"kty"`, `"d":"AQ","kty"`),
		"repeats the kid":      card(now, `"keys":[`, fmt.Sprintf(`"keys":[{"kty":"RSA","kid":%q},`, keys.Current().ID())),
		"no usable key":        card(now, "P-256", "P-384"),
		"the limit is":         card(now, "{", "{"+strings.Repeat(" ", 64<<10)),
		"JetStream":            with(card(now, "", ""), "Nats-Stream", "s"),
	} {
		f.publish(m)
		back.log.Await(t, "refused a card", cause)
	}
	signed := f.as("web", identity.Config{Keys: keys})
	equal(t, "reason", f.ask(signed).Error.Reason(), string(identity.UnknownKey))
	equal(t, "runs", back.runs.Load(), 1)
	f.send("back", "hi").Ends(t, a2a.StateCompleted, "hi")

	f.publish(card(now, "", "")) // Each card above had only its one fault.
	equal(t, "under a good card the answer is an error", f.ask(signed).Error != nil, false)
}

func TestMadeUpKidsStopNoTask(t *testing.T) {
	const flood = 500
	f := newForge(t)
	back := f.serve("back", builtin.Echo)
	f.send("back", "first").Ends(t, a2a.StateCompleted, "first") // So the real card is held.
	m := with(f.good(), "replyTo", "")
	_, rest, _ := strings.Cut(m.Properties.Get(propToken), ".")
	for n := range flood {
		f.publish(with(m, propToken, jws.Encode(fmt.Appendf(nil, `{"alg":"ES256","typ":"JWT","kid":"made-up-%d"}`, n))+"."+rest))
	}
	f.send("back", "hi").Ends(t, a2a.StateCompleted, "hi")
	brokertest.Until(t, "all are refused", func() bool { return back.Refusals()[identity.UnknownKey] == flood })
	equal(t, "runs", back.runs.Load(), 2)
}
