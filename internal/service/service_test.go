package service_test

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { callertest.Main(m) }

var iamID, otherID = brokertest.Member(trustcard.IAM, "iam"), brokertest.Member(trustcard.IAM, "other")

type world struct {
	*brokertest.Broker
	t        *testing.T
	web, iam callertest.Member
	client   *service.Client
	runs     atomic.Int32
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	w := &world{t: t, Broker: brokertest.Start(t, brokertest.Config{MaxMessageBytes: 64 << 10, Members: []acl.Member{
		iamID, otherID, brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.Agent, "rogue"),
	}})}
	w.web = callertest.Join(t, w.Broker, trustcard.Gateway, "web", identity.Config{})
	w.client = w.connect(w.web, iamID)
	return w
}

func (w *world) connect(as callertest.Member, to acl.Member) *service.Client {
	client := brokertest.Must(service.NewClient(w.t.Context(), as.Member, to.Component))
	w.t.Cleanup(client.Close)
	return client
}

func (w *world) serve() *world {
	w.iam = callertest.Join(w.t, w.Broker, trustcard.IAM, "iam", identity.Config{})
	w.t.Cleanup(brokertest.Must(service.Serve(w.t.Context(), w.iam.Member, func(_ context.Context, method string, params json.RawMessage) (json.RawMessage, *service.Error) {
		switch w.runs.Add(1); method {
		case "panic":
			panic("secret")
		case "large":
			return json.RawMessage(`"` + strings.Repeat("x", 64<<10) + `"`), nil
		}
		return params, nil
	})))
	return w
}

// call returns a channel that gets the result, or the error's text.
func (w *world) call(client *service.Client, method, params string, repeatable bool) <-chan string {
	done := make(chan string, 1)
	go func() {
		result, err := client.Call(w.t.Context(), method, json.RawMessage(params), repeatable)
		if err != nil {
			result = []byte(err.Error())
		}
		done <- string(result)
	}()
	return done
}

func (w *world) expect(done <-chan string, want string) {
	w.t.Helper()
	if got := brokertest.Next(w.t, done); !strings.Contains(got, want) {
		w.t.Errorf("got %q, want %q", got, want)
	}
}

func isService(m broker.Message) bool { return strings.Contains(m.Topic.String(), "/service/") }

// held returns a call that its sender signed, and that never went out.
func (w *world) held(as callertest.Member, to acl.Member) broker.Message {
	lost := as.Wire.Lose(isService)
	w.call(w.connect(as, to), "echo", "1", false)
	return brokertest.Next(w.t, lost)
}

func (w *world) inject(m broker.Message) {
	if err := w.Dial(w.t, brokertest.Tap).Publish(w.t.Context(), m); err != nil {
		w.t.Fatal(err)
	}
}

func resigned(m broker.Message, by callertest.Member, purpose identity.Purpose) broker.Message {
	m.Properties = m.Properties.With("signature", brokertest.Must(by.SignData(purpose, m.Body)))
	return m
}

func TestServiceThatStartsLaterAnswers(t *testing.T) {
	w := newWorld(t)
	calls := brokertest.Listen(t, w.Dial(t, brokertest.Tap), w.Namespace.ServiceRequests(iamID.Component))
	done := w.call(w.client, "echo", "42", true)
	brokertest.Next(t, calls)
	w.serve().expect(done, "42")
}

func TestCallThatIsNotRepeatableRunsOnce(t *testing.T) {
	w := newWorld(t).serve()
	w.iam.Wire.Lose(isService)
	w.expect(w.call(w.client, "echo", "42", false), "did not answer")
	if runs := w.runs.Load(); runs != 1 {
		t.Errorf("ran %d times", runs)
	}
}

func TestFaultsInTheHandlerAreAnswered(t *testing.T) {
	w := newWorld(t).serve()
	w.expect(w.call(w.client, "panic", "1", true), "internal: "+iamID.Component.String()+" panicked")
	w.expect(w.call(w.client, "large", "1", true), "the limit is")
	w.expect(w.call(w.client, "echo", "42", true), "42")
}

func TestAgentMayNotHearAnswers(t *testing.T) {
	w := newWorld(t)
	_, err := service.NewClient(t.Context(), callertest.Join(t, w.Broker, trustcard.Agent, "rogue", identity.Config{}).Member, iamID.Component)
	if _, denied := errors.AsType[*broker.DeniedError](err); !denied {
		t.Errorf("got %v, want a denial", err)
	}
}

func TestBadCallsAreRefused(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		cause string
		build func(*world) broker.Message
	}{
		"from an agent, past the ACL": {"the signature", func(w *world) broker.Message {
			rogue := callertest.Join(w.t, w.Broker, trustcard.Agent, "rogue", identity.Config{})
			m := w.held(w.web, iamID)
			m.Topic, m.Body = w.Namespace.ServiceRequest(iamID.Component, rogue.Component()), []byte(strings.Replace(string(m.Body), `"web"`, `"rogue"`, 1))
			return resigned(m, rogue, "trustmesh.service-request")
		}},
		"unsigned": {"missing", func(w *world) broker.Message {
			m := w.held(w.web, iamID)
			m.Properties = nil
			return m
		}},
		"altered": {"other data", func(w *world) broker.Message {
			m := w.held(w.web, iamID)
			m.Body = []byte(strings.Replace(string(m.Body), "echo", "drop", 1))
			return m
		}},
		"signed for another purpose": {"purpose", func(w *world) broker.Message {
			return resigned(w.held(w.web, iamID), w.web, "trustmesh.service-response")
		}},
		"for another service": {"agree with its topic", func(w *world) broker.Message {
			m := w.held(w.web, otherID)
			m.Topic = w.Namespace.ServiceRequest(iamID.Component, w.web.Component())
			return m
		}},
		"old": {"it was signed at", func(w *world) broker.Message {
			var behind atomic.Int64
			late := callertest.Join(w.t, w.Broker, trustcard.Gateway, "web", identity.Config{Now: func() time.Time { return time.Now().Add(-time.Duration(behind.Load())) }})
			behind.Store(int64(time.Hour))
			defer behind.Store(0)
			return w.held(late, iamID)
		}},
		"replayed": {"seen before", func(w *world) broker.Message {
			m := w.held(w.web, iamID)
			w.inject(m)
			brokertest.Until(w.t, "the call runs", func() bool { return w.runs.CompareAndSwap(1, 0) })
			return m
		}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t).serve()
			w.inject(c.build(w))
			w.iam.Log.Await(t, "refused a service call", c.cause)
			w.expect(w.call(w.client, "echo", "42", false), "42")
			if runs := w.runs.Load(); runs != 1 {
				t.Errorf("%d calls ran, want only the good one", runs)
			}
		})
	}
}

func TestBadAnswersAreDropped(t *testing.T) {
	w := newWorld(t).serve()
	other := callertest.Join(t, w.Broker, trustcard.IAM, "other", identity.Config{})
	lost := w.iam.Wire.Lose(isService)
	w.expect(w.call(w.client, "echo", `"earlier"`, true), "earlier")
	earlier := brokertest.Next(t, lost)
	w.iam.Wire.Tamper(func(m broker.Message) []broker.Message {
		if !isService(m) {
			return []broker.Message{m}
		}
		forged := m
		forged.Body = []byte(strings.Replace(string(m.Body), "real", "fake", 1))
		return []broker.Message{
			earlier, forged, {Topic: m.Topic, Body: forged.Body},
			resigned(forged, other, "trustmesh.service-response"), resigned(forged, w.iam, "trustmesh.service-request"), m,
		}
	})
	w.expect(w.call(w.client, "echo", `"real"`, true), `"real"`)
	for _, cause := range []string{"other data", "missing", "purpose"} {
		w.web.Log.Await(t, "dropped a service's answer", cause)
	}
}
