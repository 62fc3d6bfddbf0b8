package notice_test

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/task/notice"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { callertest.Main(m) }

// These are part of the protocol, so the tests spell them out.
const (
	purpose    identity.Purpose = "trustmesh.turns-ended"
	backsTopic                  = brokertest.Namespace + "/a2a/v1/agent/request/back/_ended"
	perMessage                  = 256
	maxBody                     = 64 << 10
)

// link is a connection that a test can have report an outage.
type link struct {
	broker.Conn
	away atomic.Bool
	// breaks is set until one notice has failed to go out.
	breaks atomic.Bool
	sent   atomic.Int32
}

func (l *link) Connected() bool { return !l.away.Load() && l.Conn.Connected() }

func (l *link) Publish(ctx context.Context, m broker.Message) error {
	if m.Properties.Get("noticeFrom") != "" {
		if l.breaks.Swap(false) {
			return broker.ErrDisconnected
		}
		l.sent.Add(1)
	}
	return l.Conn.Publish(ctx, m)
}

// world has the gateway web, and the agent back, which follows its notices. The
// agent front may call back.
type world struct {
	*brokertest.Broker
	t     *testing.T
	link  *link
	web   *identity.Member
	log   callertest.Log // of web
	back  callertest.Member
	heard chan []notice.Ended
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	web := brokertest.Member(trustcard.Gateway, "web")
	w := &world{t: t, heard: make(chan []notice.Ended, 256), Broker: brokertest.Start(t, brokertest.Config{Members: []acl.Member{
		web, brokertest.Member(trustcard.Gateway, "chat"), brokertest.Member(trustcard.Hub, "hub"),
		brokertest.Member(trustcard.Agent, "front", "back"), brokertest.Member(trustcard.Agent, "back"),
	}})}
	cfg := identity.Config{Namespace: w.Namespace, Component: web.Component}
	cfg.Logger, w.log = callertest.NewLog()
	w.link = &link{Conn: w.Dial(t, "web")}
	w.web = brokertest.Must(identity.Join(t.Context(), w.link, cfg))
	t.Cleanup(w.web.Close)
	w.back = w.join(trustcard.Agent, "back")
	t.Cleanup(brokertest.Must(notice.Follow(t.Context(), w.back.Member, w.back.Verifier, func(all []notice.Ended) { w.heard <- all })))
	return w
}

func (w *world) join(typ trustcard.Type, id string) callertest.Member {
	return callertest.Join(w.t, w.Broker, typ, id, identity.Config{})
}

// sender tells the same audience of every subject.
func (w *world) sender(from *identity.Member, audience ...trustcard.Component) *notice.Sender {
	s := notice.NewSender(w.t.Context(), from, func(string) []trustcard.Component { return slices.Clone(audience) })
	w.t.Cleanup(s.Close)
	return s
}

var inAnHour = time.Now().Add(time.Hour).Unix()

func end(turn string) notice.Ended { return notice.Ended{Turn: turn, Expires: inAnHour} }

func ends(count int) (all []notice.Ended) {
	for i := range count {
		all = append(all, end(fmt.Sprint("turn", i)))
	}
	return all
}

func batchOf(all ...notice.Ended) string {
	return string(brokertest.Must(json.Marshal(map[string]any{"ended": all})))
}

func (w *world) wantBatch(want ...notice.Ended) {
	w.t.Helper()
	if got := brokertest.Next(w.t, w.heard); !slices.Equal(got, want) {
		w.t.Fatalf("heard %d ends, %.200s; want %d, %.200s", len(got), fmt.Sprint(got), len(want), fmt.Sprint(want))
	}
}

// publish sends back a notice that was made by hand.
func (w *world) publish(from, body, signature string) {
	w.t.Helper()
	m := broker.Message{Topic: brokertest.Must(broker.ParseTopic(backsTopic)), Body: []byte(body)}
	m.Properties = m.Properties.With("noticeFrom", from).With("signature", signature)
	if err := w.link.Publish(w.t.Context(), m); err != nil {
		w.t.Fatal(err)
	}
}

func sign(by *identity.Member, body string) string {
	return brokertest.Must(by.SignData(purpose, []byte(body)))
}

func request(to trustcard.Component, turn string) identity.Outgoing {
	return identity.Outgoing{To: to, Task: trustcard.NewTaskID(), Body: []byte("{}"), Terms: identity.Terms{Turn: turn}}
}

func admit(t *testing.T, at callertest.Member, m identity.Signed) (*identity.Request, identity.Reason) {
	t.Helper()
	var verified *identity.Request
	done := make(chan identity.Reason, 1)
	at.Admit(m.Message, func(r *identity.Request, refusal *identity.Refusal) {
		if verified = r; refusal == nil {
			refusal = &identity.Refusal{}
		}
		done <- refusal.Reason
	})
	reason := brokertest.Next(t, done)
	return verified, reason
}

// wantToken checks what back says to a token of one of web's turns. An empty reason accepts it.
func (w *world) wantToken(turn string, want identity.Reason) {
	w.t.Helper()
	m := brokertest.Must(w.web.SignUser(callertest.User("alice"), request(w.back.Component(), turn)))
	if _, got := admit(w.t, w.back, m); got != want {
		w.t.Errorf("a token of the turn %s got %q, want %q", turn, got, want)
	}
}

func TestANoticeEndsTheTurnOfTheSignerThatItNames(t *testing.T) {
	w := newWorld(t)
	s, front := w.sender(w.web, w.back.Component()), w.join(trustcard.Agent, "front")
	w.wantToken("top", "")
	s.Send("front", end("top"), nil)
	w.wantBatch(end("top"))
	w.wantToken("top", identity.TaskEnded)

	relayed := notice.Ended{Turn: "sub", Expires: inAnHour, Signer: "front"}
	s.Send("back", relayed, nil)
	w.wantBatch(relayed)
	w.wantToken("sub", "")
	from, _ := admit(t, front, brokertest.Must(w.web.SignUser(callertest.User("alice"), request(front.Component(), "running"))))
	for turn, want := range map[string]identity.Reason{"sub": identity.TaskEnded, "other": ""} {
		if _, got := admit(t, w.back, brokertest.Must(front.SignHop(from, nil, request(w.back.Component(), turn)))); got != want {
			t.Errorf("a hop of the turn %s got %q, want %q", turn, got, want)
		}
	}
}

func TestGatewaysAndHubsHearUnderTheCompiledACL(t *testing.T) {
	w := newWorld(t)
	for _, c := range []struct{ from, to *identity.Member }{{w.back.Member, w.web}, {w.web, w.join(trustcard.Hub, "hub").Member}} {
		heard := make(chan string, 1)
		t.Cleanup(brokertest.Must(notice.Listen(t.Context(), c.to, c.from.Component().Type(), func(from trustcard.Component, all []notice.Ended) {
			heard <- fmt.Sprint(from, all)
		})))
		w.sender(c.from, c.to.Component()).Send("subject", end("turn"), nil)
		if got, want := brokertest.Next(t, heard), fmt.Sprint(c.from.Component(), []notice.Ended{end("turn")}); got != want {
			t.Errorf("%s heard %s, want %s", c.to.Component(), got, want)
		}
	}
}

func TestNoticesWaitOutAnOutageAndGoInBatches(t *testing.T) {
	w := newWorld(t)
	w.link.away.Store(true)
	s, all := w.sender(w.web, w.back.Component()), ends(2*perMessage+1)
	s.Send("front", end(""), nil)
	s.Send("front", end("moot"), func() bool { return true })
	for _, ended := range all {
		s.Send("front", ended, func() bool { return false })
	}
	w.link.away.Store(false)
	w.wantBatches(all)
	if sent := w.link.sent.Load(); sent != 3 {
		t.Errorf("%d messages were sent, want 3", sent)
	}
}

// wantBatches wants full batches in any order, since one that waits for its sender's card may be overtaken.
func (w *world) wantBatches(all ...[]notice.Ended) {
	w.t.Helper()
	var want [][]notice.Ended
	for _, queue := range all {
		want = slices.AppendSeq(want, slices.Chunk(queue, perMessage))
	}
	for len(want) > 0 {
		got := brokertest.Next(w.t, w.heard)
		i := slices.IndexFunc(want, func(batch []notice.Ended) bool { return slices.Equal(batch, got) })
		if i < 0 {
			w.t.Fatalf("heard an unexpected batch of %d: %.200s", len(got), fmt.Sprint(got))
		}
		want = slices.Delete(want, i, i+1)
	}
}

func TestABatchThatMissedTheBrokerIsSentAgain(t *testing.T) {
	w := newWorld(t)
	w.link.breaks.Store(true)
	w.sender(w.web, w.back.Component()).Send("front", end("turn"), nil)
	w.wantBatch(end("turn"))
}

func TestAFullBatchOfTheLongestNamesIsHeard(t *testing.T) {
	w := newWorld(t)
	w.link.away.Store(true)
	s, id := w.sender(w.web, w.back.Component()), strings.Repeat("a", 64)
	var all []notice.Ended
	for i := range perMessage {
		all = append(all, notice.Ended{Turn: fmt.Sprintf("%064d", i), Expires: inAnHour, Signer: id, Agent: id})
		s.Send("front", all[i], nil)
	}
	s.Close()
	w.wantBatch(all...)
}

func TestAFloodOfEndsDisplacesOnlyItself(t *testing.T) {
	const maxPending = 16_384
	w := newWorld(t)
	w.link.away.Store(true)
	s, flood := w.sender(w.web, w.back.Component()), ends(maxPending+3)
	for _, ended := range flood {
		s.Send("front", ended, nil)
	}
	ofAnotherSigner := notice.Ended{Turn: "sub", Expires: inAnHour, Signer: "front"}
	s.Send("front", ofAnotherSigner, nil)
	s.Send("back", end("elsewhere"), nil)
	if dropped := w.log.FilterMessageSnippet("dropped the notice").Len(); dropped != 3 {
		t.Errorf("the log has %d drops, want 3", dropped)
	}
	s.Close()
	w.wantBatches(flood[:maxPending], []notice.Ended{ofAnotherSigner}, []notice.Ended{end("elsewhere")})
	if sent, want := w.link.sent.Load(), int32(maxPending/perMessage+2); sent != want {
		t.Errorf("%d messages were sent, want %d", sent, want)
	}
}

func TestAnAgentWhoseCardLacksTheFeatureIsSentNothing(t *testing.T) {
	w := newWorld(t)
	old := callertest.Agent("front")
	t.Cleanup(brokertest.Must(trustcard.Publish(t.Context(), w.Dial(t, "front"), trustcard.PublisherConfig{
		Namespace: w.Namespace, Component: old, Instance: trustcard.NewInstance(), Keys: brokertest.Must(trustcard.EphemeralKeyRing()),
	})).Close)
	brokertest.Until(t, "web has the card", func() bool { return len(w.web.Registry().CardsOf(old)) > 0 })
	s := w.sender(w.web, old, w.back.Component())
	s.Send("front", end("turn"), nil)
	s.Close()
	w.wantBatch(end("turn"))
	if sent := w.link.sent.Load(); sent != 1 {
		t.Errorf("%d messages were sent, want only the one to back", sent)
	}
}

func TestABadNoticeEndsNothing(t *testing.T) {
	t.Parallel()
	body := batchOf(end("turn0"))
	signed := func(body string) func(*world) { return func(w *world) { w.publish("web", body, sign(w.web, body)) } }
	for name, c := range map[string]struct {
		cause string
		send  func(*world)
	}{
		"no signature": {"it is missing", func(w *world) { w.publish("web", body, "") }},
		"another body": {"for other data", func(w *world) { w.publish("web", body, sign(w.web, batchOf(end("other")))) }},
		"another purpose": {"for the purpose", func(w *world) {
			w.publish("web", body, brokertest.Must(w.web.SignData("acme.invoice", []byte(body))))
		}},
		"another gateway's key":     {"no card of gateway/web lists the key", func(w *world) { w.publish("web", body, sign(w.join(trustcard.Gateway, "chat").Member, body)) }},
		"an agent as a gateway":     {"no card of gateway/web lists the key", func(w *world) { w.publish("web", body, sign(w.join(trustcard.Agent, "front").Member, body)) }},
		"an agent in its own name":  {"type agent, not gateway", func(w *world) { w.publish("front", body, sign(w.join(trustcard.Agent, "front").Member, body)) }},
		"a sender that is no id":    {"is not valid", func(w *world) { w.publish("a/b", body, sign(w.web, body)) }},
		"no JSON":                   {"invalid JSON", signed(body + "}")},
		"too many bytes":            {"the limit is 65536", signed(body + strings.Repeat(" ", maxBody+1-len(body)))},
		"too many turns":            {"may list 256 turns", signed(batchOf(ends(perMessage + 1)...))},
		"a turn's name is too long": {"up to 64 characters", signed(batchOf(end("turn0"), end(strings.Repeat("a", 65))))},
		"a turn has no name":        {"up to 64 characters", signed(batchOf(end("turn0"), end("")))},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			c.send(w)
			w.back.Log.Await(t, "dropped a notice", c.cause)
			w.wantToken("turn0", "")

			// The next notice is the first to be heard, and is as large as one may be.
			good := batchOf(end("good"))
			signed(good + strings.Repeat(" ", maxBody-len(good)))(w)
			w.wantBatch(end("good"))
		})
	}
}
