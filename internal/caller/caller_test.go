package caller_test

import (
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { callertest.Main(m) }

// script plays the agent back by hand, beside an agent rogue. The real agent is
// tested with this client in package agent.
type script struct {
	t           *testing.T
	web         *callertest.Gateway
	back, rogue callertest.Member
	requests    <-chan broker.Message
	call        caller.Call
}

func newScript(t *testing.T, cfg caller.Config) *script {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{
		brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.Agent, "back"), brokertest.Member(trustcard.Agent, "rogue"),
	}})
	s := &script{t: t, web: callertest.NewGateway(t, b, "web", identity.Config{}, cfg)}
	s.back, s.rogue = callertest.Join(t, b, trustcard.Agent, "back", identity.Config{}), callertest.Join(t, b, trustcard.Agent, "rogue", identity.Config{})
	s.requests = brokertest.Listen(t, s.back.Conn(), b.Namespace.Requests(s.back.Component())...)
	s.call = s.web.Call(callertest.User("alice"), "back", "go")
	return s
}

func (s *script) start() (callertest.Turn, identity.ReplyPath) {
	turn := s.web.Start(s.t, s.call)
	return turn, s.admit(brokertest.Next(s.t, s.requests))
}

func (s *script) admit(m broker.Message) identity.ReplyPath {
	admitted := make(chan *identity.Request, 1)
	s.back.Admit(m, func(r *identity.Request, _ *identity.Refusal) { admitted <- r })
	return brokertest.Next(s.t, admitted).Replies()
}

func (s *script) body(state a2a.State, text string) []byte {
	task := &a2a.Task{ID: s.call.Task.String(), ContextID: "c", Status: a2a.Status{State: state}}
	if text != "" {
		task.Artifacts = []a2a.Artifact{{ID: "a", Parts: []a2a.Part{a2a.Text(text)}}}
	}
	return brokertest.Must(a2a.Response{ID: a2a.StringID(task.ID), Event: a2a.Event{Task: task}}.Marshal(a2a.V1, a2a.SendMessage))
}

func (s *script) final(by callertest.Member, path identity.ReplyPath, text string) broker.Message {
	return brokertest.Must(by.SignReply(path, 0, true, s.body(a2a.StateCompleted, text)))
}

func (s *script) publish(m broker.Message) {
	if err := s.back.Conn().Publish(s.t.Context(), m); err != nil {
		s.t.Fatal(err)
	}
}

// wantNoRequest sends a marker, which the broker delivers after all that web sent before.
func (s *script) wantNoRequest() {
	s.t.Helper()
	marker := broker.Message{Topic: s.web.Namespace().Request(s.call.Agent, trustcard.Instance{}), Body: []byte("marker")}
	if err := s.web.Conn().Publish(s.t.Context(), marker); err != nil {
		s.t.Fatal(err)
	}
	if m := brokertest.Next(s.t, s.requests); string(m.Body) != "marker" {
		s.t.Errorf("sent %s", m.Body)
	}
}

func with(m broker.Message, property, value string) broker.Message {
	m.Properties = m.Properties.With(property, value)
	return m
}

func TestForgedRepliesAreDropped(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		cause string
		forge func(*script, identity.ReplyPath) broker.Message
	}{
		"no MAC": {"replyMAC", func(s *script, p identity.ReplyPath) broker.Message {
			return with(s.final(s.back, p, "forged"), "replyMAC", "")
		}},
		"wrong MAC": {"replyMAC", func(s *script, p identity.ReplyPath) broker.Message {
			return with(s.final(s.back, p, "forged"), "replyMAC", s.final(s.back, p, "real").Properties.Get("replyMAC"))
		}},
		"no receipt": {"missing", func(s *script, p identity.ReplyPath) broker.Message {
			return with(s.final(s.back, p, "forged"), "receipt", "")
		}},
		"receipt for another body": {"another body", func(s *script, p identity.ReplyPath) broker.Message {
			return with(s.final(s.back, p, "forged"), "receipt", s.final(s.back, p, "real").Properties.Get("receipt"))
		}},
		"receipt from another agent": {"the receipt", func(s *script, p identity.ReplyPath) broker.Message { return s.final(s.rogue, p, "forged") }},
		"receipt for another request": {"did not send", func(s *script, p identity.ReplyPath) broker.Message {
			other := s.admit(brokertest.Must(s.call.Sign(identity.Outgoing{To: s.call.Agent, Task: s.call.Task})).Message)
			return with(s.final(s.back, p, "forged"), "receipt", s.final(s.back, other, "forged").Properties.Get("receipt"))
		}},
		"final state on the status topic": {"status topic", func(s *script, p identity.ReplyPath) broker.Message {
			return brokertest.Must(s.rogue.SignReply(p, 0, false, s.body(a2a.StateCompleted, "forged")))
		}},
		"error on the status topic": {"status topic", func(s *script, p identity.ReplyPath) broker.Message {
			return brokertest.Must(s.rogue.SignReply(p, 0, false, []byte(`{"jsonrpc":"2.0","id":1,"error":{"code":-32000,"message":"no"}}`)))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScript(t, caller.Config{AckTimeout: time.Minute})
			turn, path := s.start()
			s.publish(c.forge(s, path))
			s.web.Log.Await(t, "dropped a reply", c.cause)
			s.publish(s.final(s.back, path, "real"))
			if o := turn.Ends(t, a2a.StateCompleted, "real"); o.Streamed != "real" {
				t.Errorf("streamed %q", o.Streamed)
			}
		})
	}
}

func TestOnlyTheReceiptDecidesTheResult(t *testing.T) {
	s := newScript(t, caller.Config{})
	exchange := brokertest.Must(s.web.Client.Open(s.call))
	paths := make(chan identity.ReplyPath, 1)
	go func() {
		path := s.admit(<-s.requests)
		paths <- path
		_ = s.back.Conn().Publish(t.Context(), brokertest.Must(s.back.SignReply(path, 1000, false, s.body(a2a.StateWorking, "forged"))))
	}()
	result, err := exchange.Wait(t.Context(), func(event a2a.Event) error {
		if event.Artifact != nil {
			s.publish(s.final(s.back, brokertest.Next(t, paths), ""))
		}
		return nil
	})
	if err != nil || result.Task.Status.State != a2a.StateCompleted || result.Task.Text() != "" {
		t.Errorf("got %+v, %v; want a completed task without text", result.Task, err)
	}
}

func TestUnsignedRepliesCountOnlyFromAMarkedAgent(t *testing.T) {
	t.Parallel()
	for _, marked := range []string{"back", "rogue"} {
		t.Run(marked, func(t *testing.T) {
			s := newScript(t, caller.Config{AckTimeout: 2 * time.Second, Unsigned: func(id string) bool { return id == marked }})
			turn := s.web.Start(t, s.call)
			request, _ := a2a.ParseRequest(brokertest.Next(t, s.requests).Body)
			s.publish(broker.Message{Topic: s.web.Namespace().Response(s.web.Component(), s.call.Task), Body: []byte(
				`{"jsonrpc":"2.0","id":1,"result":{"kind":"message","messageId":"m","role":"agent","parts":[{"kind":"text","text":"plain"}]}}`)})
			if marked != "back" {
				turn.Fails(t, taskwire.ReasonUnreachable)
				return
			}
			if turn.Ends(t, a2a.StateCompleted, "plain"); request.Version != a2a.V03 {
				t.Errorf("asked in version %q", request.Version)
			}
		})
	}
}

func TestAbandoningAnUnsentCallSendsNothing(t *testing.T) {
	s := newScript(t, caller.Config{})
	brokertest.Must(s.web.Client.Open(s.call)).Abandon()
	s.web.Client.Close()
	s.wantNoRequest()
}

func TestNothingGoesOutUnsignedWhenSigningFails(t *testing.T) {
	s := newScript(t, caller.Config{AckTimeout: 2 * time.Second})
	sign, broken, left := s.call.Sign, errors.New("the key is gone"), 0
	s.call.Sign = func(out identity.Outgoing) (identity.Signed, error) {
		if left--; left < 0 {
			return identity.Signed{}, broken
		}
		return sign(out)
	}
	if _, err := s.web.Client.Open(s.call); !errors.Is(err, broken) {
		t.Errorf("opening gave %v", err)
	}
	s.wantNoRequest()

	left = 1 // The first message is signed, and no repeat or cancel is.
	turn, _ := s.start()
	turn.Fails(t, taskwire.ReasonUnreachable)
	s.wantNoRequest()
}

// An agent drops a waiting task's streams when someone else cancels it first.
func TestAReceiptMayNameAFollowUp(t *testing.T) {
	s := newScript(t, caller.Config{})
	turn, path := s.start()
	s.publish(brokertest.Must(s.back.SignReply(path, 0, false, s.body(a2a.StateWorking, ""))))
	turn.Cancel()
	for {
		m := brokertest.Next(t, s.requests)
		if request, _ := a2a.ParseRequest(m.Body); request.Method == a2a.CancelTask {
			s.publish(brokertest.Must(s.back.SignReply(s.admit(m), 0, true, s.body(a2a.StateCanceled, ""))))
			break
		}
	}
	turn.Ends(t, a2a.StateCanceled, "")
}

func TestACallersOwnStallIsNotTheAgentsSilence(t *testing.T) {
	const silence = 2 * time.Second
	s := newScript(t, caller.Config{SilenceTimeout: silence, AckTimeout: time.Minute})
	exchange, done := brokertest.Must(s.web.Client.Open(s.call)), make(chan error, 1)
	stall := sync.OnceFunc(func() { time.Sleep(silence + silence/4) })
	go func() {
		_, err := exchange.Wait(t.Context(), func(a2a.Event) error { stall(); return nil })
		done <- err
	}()
	path := s.admit(brokertest.Next(t, s.requests))
	s.publish(brokertest.Must(s.back.SignReply(path, 0, false, s.body(a2a.StateWorking, ""))))
	method := s.call.Request.Method
	for method == s.call.Request.Method { // The request may have been repeated.
		request, _ := a2a.ParseRequest(brokertest.Next(t, s.requests).Body)
		method = request.Method
	}
	if method != a2a.SubscribeToTask {
		t.Errorf("after its stall the caller sent %s", method)
	}
	s.publish(s.final(s.back, path, "done"))
	if err := brokertest.Next(t, done); err != nil {
		t.Errorf("the task ended with %v", err)
	}
}
