package authority_test

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/hubwire"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

const tokenProperty = "userIdentityJWT"

// These stand where a refusal's reason would.
const (
	served identity.Reason = "served"
	// stopped is for a task that was taken and did not complete, as when the notice of an end comes just after it.
	stopped identity.Reason = "stopped"
)

// rogue is an agent on a bare connection. It keeps the tokens that it is sent, and signs a hop on any of them.
type rogue struct {
	*mesh
	member   *identity.Member
	requests <-chan broker.Message
	replies  uint64
}

// kept is a request that a rogue was sent.
type kept struct {
	*identity.Request
	rpc a2a.Request
}

func (m *mesh) rogue(id string) *rogue {
	m.t.Helper()
	member, err := identity.Join(m.t.Context(), m.dial(id), identity.Config{
		Namespace: m.file.Namespace, Component: m.name(id), RequireScopes: []string{},
	})
	if err != nil {
		m.t.Fatal(err)
	}
	m.t.Cleanup(member.Close)
	return &rogue{mesh: m, member: member, requests: m.tap(id)}
}

// next returns the next request with one of the methods, and ignores those before it.
func (r *rogue) next(methods ...a2a.Method) kept {
	r.t.Helper()
	for {
		if request, ok := r.read(r.nextRequest(r.requests)); ok && slices.Contains(methods, request.rpc.Method) {
			return request
		}
	}
}

func (r *rogue) read(message broker.Message) (kept, bool) {
	verified := make(chan *identity.Request, 1)
	r.member.Admit(message, func(request *identity.Request, _ *identity.Refusal) { verified <- request })
	request := <-verified
	rpc, fault := taskwire.ParseRequest(message.Body)
	return kept{request, rpc}, request != nil && fault == nil
}

// take has a client start a task, and says that it is working on it.
func (r *rogue) take(from client) (id string, request kept) {
	r.t.Helper()
	id = from.start("anything")
	request = r.next(a2a.SendMessage, a2a.SendStreamingMessage)
	r.answer(request, a2a.StateWorking, false)
	from.awaitWorking(id)
	return id, request
}

func (r *rogue) answer(to kept, state a2a.State, final bool) {
	r.t.Helper()
	task := &a2a.Task{ID: to.Task().String(), ContextID: to.rpc.Message.ContextID, Status: a2a.Status{State: state}}
	response := a2a.Response{ID: to.rpc.ID, Event: a2a.Event{Task: task}}
	body := brokertest.Must(response.Marshal(to.rpc.Version, to.rpc.Method))
	r.publish(r.member.Conn(), brokertest.Must(r.member.SignReply(to.Replies(), r.replies, final, body)))
	r.replies++
}

// send adds a hop to a kept token, and returns the final replies.
func (r *rogue) send(from kept, agentID, text string, terms identity.Terms) <-chan broker.Message {
	r.t.Helper()
	task := from.NewSubTask()
	request := a2ahttp.NewSend(a2a.SendMessage, text)
	request.Version, request.ID = a2a.V1, a2a.StringID(task.String())
	out := identity.Outgoing{
		To: r.name(agentID), Task: task, ReplyKey: identity.NewReplyKey(), Terms: terms,
		Body: brokertest.Must(request.Marshal()),
	}
	conn := r.member.Conn()
	finals := brokertest.Listen(r.t, conn, r.file.Namespace.Response(r.member.Component(), task).Filter())
	r.publish(conn, brokertest.Must(r.member.Signer.SignHop(from.Request, nil, out)).Message)
	return finals
}

// delegate checks that the handler runs unless the agent refuses.
func (r *rogue) delegate(from kept, agentID string, terms identity.Terms) identity.Reason {
	r.t.Helper()
	text := unique("quick")
	response := brokertest.Must(a2a.ParseResponse(brokertest.Next(r.t, r.send(from, agentID, text, terms)).Body))
	if response.Error == nil {
		result := cmp.Or(response.Task, &a2a.Task{})
		result.Apply(response.Event)
		if result.Status.State != a2a.StateCompleted {
			return stopped
		}
		r.wantRuns(text, 1)
		return served
	}
	r.t.Cleanup(func() { r.wantRuns(text, 0) }) // By then, a handler that had started would have shown.
	return identity.Reason(response.Error.Reason())
}

// attempt is one use of a kept token.
type attempt func() identity.Reason

func (r *rogue) delegation(from kept, agentID string) attempt {
	return func() identity.Reason { return r.delegate(from, agentID, identity.Terms{}) }
}

// exchange asks the hub for a Biscuit.
func (r *rogue) exchange(from kept) attempt {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		r.t.Fatal(err)
	}
	hub := brokertest.Must(service.NewClient(r.t.Context(), r.member, r.name("hub")))
	r.t.Cleanup(hub.Close)
	holder := brokertest.Must(json.Marshal(hubwire.Holder{PeerID: brokertest.Must(peer.IDFromPrivateKey(key)).String()}))
	out := identity.Outgoing{To: r.name("hub"), Task: from.Task(), Body: holder}
	return func() identity.Reason {
		_, err := hub.CallAfresh(r.t.Context(), hubwire.Exchange, func() (json.RawMessage, error) {
			return hubwire.Pack(brokertest.Must(r.member.Signer.SignHop(from.Request, nil, out)).Message)
		})
		if refusal, refused := errors.AsType[*service.Error](err); refused {
			return identity.Reason(refusal.Type)
		}
		if err != nil {
			r.t.Fatal(err)
		}
		return served
	}
}

func (m *mesh) want(reason identity.Reason, attempts ...attempt) {
	m.t.Helper()
	for i, try := range attempts {
		if got := try(); got != reason {
			m.t.Fatalf("attempt %d got the reason %q, want %q", i+1, got, reason)
		}
	}
}

// awaitEnded waits until a token that was good is refused, long before it expires.
func (m *mesh) awaitEnded(who string, end time.Time, try attempt) {
	m.t.Helper()
	brokertest.Until(m.t, who+" refuses the token", func() bool {
		outcome := try()
		return outcome != served && outcome != stopped
	})
	m.logTime(who+" refused the token", end)
	m.want(identity.TaskEnded, try)
}

func (m *mesh) logTime(what string, since time.Time) {
	m.t.Helper()
	m.t.Logf("measured: %s after %s", what, time.Since(since).Round(time.Millisecond))
}
