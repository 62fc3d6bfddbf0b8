package agent_test

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/iam/revocation"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// revoking is a world with an IAM service.
type revoking struct {
	*world
	authority *revocation.Authority
}

// newRevoking has a gateway whose card names the service.
func newRevoking(t *testing.T) revoking {
	w := withAuthority(t)
	w.web = callertest.NewGateway(t, w.Broker, "chat", identity.Config{Settings: identity.Settings{IAM: "iam"}}, caller.Config{})
	return w
}

func withAuthority(t *testing.T) revoking {
	w := newWorld(t, setup{})
	member := callertest.Join(t, w.Broker, trustcard.IAM, "iam", identity.Config{})
	authority := brokertest.Must(revocation.Open(t.Context(), member.Member, filepath.Join(t.TempDir(), "revocations.db")))
	t.Cleanup(func() { _ = authority.Close() })
	return revoking{w, authority}
}

func (w revoking) revoke(kind registry.RevocationKind, name string) {
	w.t.Helper()
	equal(w.t, "revoke", w.authority.Revoke(w.t.Context(), registry.Revocation{Kind: kind, Name: name}), nil)
}

func delegateTo(id string) agent.Handler {
	return func(ctx context.Context, task *agent.Task) error {
		_, err := task.Delegate(ctx, id, a2a.Text("work"))
		return err
	}
}

func endsRevoked(t *testing.T, turn callertest.Turn) {
	t.Helper()
	equal(t, "the reason", taskwire.Get[string](turn.Ends(t, a2a.StateCanceled, "revoked").Task.Metadata, taskwire.KeyReason), "revoked")
}

// noting has a call leave the jti of its first message to a replica in id.
func noting(call caller.Call, id *string) caller.Call {
	sign := call.Sign
	call.Sign = func(out identity.Outgoing) (identity.Signed, error) {
		signed, err := sign(out)
		if *id == "" && out.Instance != (trustcard.Instance{}) {
			*id = signed.ID
		}
		return signed, err
	}
	return call
}

func TestRevocationEndsAChainOfTasks(t *testing.T) {
	for _, c := range []struct {
		what string
		kind registry.RevocationKind
		// atCaller is set where the gateway ends the exchange without the agent.
		atCaller bool
	}{
		{"user", registry.RevokedUser, false}, {"task", registry.RevokedTask, true}, {"sub-task", registry.RevokedTask, false},
		{"jti", registry.RevokedToken, false}, {"gateway", registry.RevokedComponent, false}, {"gateway key", registry.RevokedKey, false},
		{"front", registry.RevokedComponent, true}, {"front key", registry.RevokedKey, true}, {"back", registry.RevokedComponent, false},
	} {
		t.Run(c.what, func(t *testing.T) {
			w, g, keys := newRevoking(t), newGate(), brokertest.Must(trustcard.EphemeralKeyRing())
			front, back := w.serveWith(agent.Config{ID: "front", Keys: keys}, delegateTo("back")), w.serve("back", g.handle)
			var jti string
			user := alice
			user.AuthTime = time.Now().Add(-time.Minute)
			call := noting(w.web.Call(user, "front", "work"), &jti)
			turn := w.start(call)
			sub := brokertest.Next(t, g.entered)
			w.revoke(c.kind, map[string]string{
				"user": "alice", "task": call.Task.String(), "sub-task": sub.ID(), "jti": jti, "gateway": "chat",
				"gateway key": w.web.Keys().Current().ID(), "front": "front", "front key": keys.Current().ID(), "back": "back",
			}[c.what])
			g.wantCancelled(t)
			if c.atCaller {
				turn.Fails(t, "revoked")
			} else {
				endsRevoked(t, turn)
			}
			if c.what == "user" || strings.HasPrefix(c.what, "gateway") {
				w.start(w.web.Call(user, "back", "again")).Fails(t, "revoked")
				equal(t, "refusals", back.Refusals()[identity.Revoked] > 0, true)
			}
			equal(t, "runs", front.runs.Load()+back.runs.Load(), 2)
		})
	}
}

func TestRevocationSparesOthersAndALaterSignIn(t *testing.T) {
	w, g := newRevoking(t), newGate()
	w.serve("back", g.handle)
	hers, his := w.send("back", "work"), w.start(w.web.Call(bob, "back", "work"))
	first, second := brokertest.Next(t, g.entered), brokertest.Next(t, g.entered)
	w.revoke(registry.RevokedUser, "alice")
	again := alice
	again.AuthTime = time.Now()
	endsRevoked(t, hers)
	if first.User().ID() != "alice" {
		first = second
	}
	if _, err := first.Delegate(t.Context(), "middle", a2a.Text("more")); err == nil {
		t.Error("a revoked user's task could still delegate")
	}
	close(g.open)
	his.Ends(t, a2a.StateCompleted, "after")
	w.start(w.web.Call(again, "back", "work")).Ends(t, a2a.StateCompleted, "after")
}

func TestARevokedAgentsCardIsNoLongerGivenOut(t *testing.T) {
	w := newRevoking(t)
	front := w.serve("front", askOnce)
	w.serve("back", askOnce)
	brokertest.Must(front.Card(t.Context(), "back"))
	w.revoke(registry.RevokedComponent, "back")
	brokertest.Until(t, "the card is refused", func() bool {
		_, err := front.Card(t.Context(), "back")
		return errors.Is(err, registry.ErrRevoked)
	})
}

func TestRevocationEndsWaitingTasks(t *testing.T) {
	for _, what := range []string{"user", "the second turn's token"} {
		t.Run(what, func(t *testing.T) {
			w := newRevoking(t)
			asking, subs := keeping(askOnce)
			w.serve("back", asking)
			delegating, parents := keeping(func(ctx context.Context, task *agent.Task) error {
				if len(task.History()) == 0 {
					if err := delegateTo("back")(ctx, task); err != nil {
						return err
					}
				}
				return task.AskForInput("and?")
			})
			w.serve("front", delegating)
			var jti string
			call := w.web.Call(alice, "front", "work")
			asked := w.start(call).Ends(t, a2a.StateInputRequired, "and?")
			w.start(noting(answer(call, asked, "more"), &jti)).Ends(t, a2a.StateInputRequired, "and?")
			if what == "user" {
				w.revoke(registry.RevokedUser, "alice")
			} else {
				w.revoke(registry.RevokedToken, jti)
			}
			brokertest.Next(t, brokertest.Next(t, parents).Lifetime().Done())
			brokertest.Next(t, brokertest.Next(t, subs).Lifetime().Done())
			endsRevoked(t, w.start(about(w.asBob(call), a2a.GetTask)))
		})
	}
}

func (w *world) asBob(call caller.Call) caller.Call {
	call.Sign = w.web.Call(bob, call.Agent.ID(), "").Sign
	return call
}

// deaf is a connection that hears no revocation list.
type deaf struct{ broker.Conn }

func (d deaf) Subscribe(ctx context.Context, s broker.Subscription) (func(), error) {
	if strings.Contains(s.Filter.String(), "/revocations/") {
		s.Handler = func(broker.Message) {}
	}
	return d.Conn.Subscribe(ctx, s)
}

func (w *world) serveDeaf(cfg agent.Config, handler agent.Handler) *agent.Mesh {
	cfg.Namespace = brokertest.Namespace
	mesh := brokertest.Must(agent.Connect(w.t.Context(), deaf{w.Dial(w.t, cfg.ID)}, cfg))
	w.t.Cleanup(mesh.Close)
	equal(w.t, "start", mesh.Start(w.t.Context(), handler), nil)
	return mesh
}

func TestACallerLeavesARevokedAgentThatGoesOnSending(t *testing.T) {
	for _, kind := range []registry.RevocationKind{registry.RevokedComponent, registry.RevokedKey, registry.RevokedTask} {
		t.Run(string(kind), func(t *testing.T) {
			w, keys, sending := withAuthority(t), brokertest.Must(trustcard.EphemeralKeyRing()), make(chan struct{})
			w.serveDeaf(agent.Config{ID: "back", Keys: keys}, func(_ context.Context, task *agent.Task) error {
				close(sending)
				for t.Context().Err() == nil && task.Stream(".") == nil {
					<-time.After(20 * time.Millisecond)
				}
				return nil
			})
			call := w.web.Call(alice, "back", "work")
			turn := w.start(call)
			brokertest.Next(t, sending)
			w.revoke(kind, map[registry.RevocationKind]string{
				registry.RevokedComponent: "back", registry.RevokedKey: keys.Current().ID(), registry.RevokedTask: call.Task.String(),
			}[kind])
			turn.Fails(t, "revoked")
		})
	}
}

func TestAnAgentWithNoSettingsNeedsTheListThatAGatewayNames(t *testing.T) {
	w := newRevoking(t)
	back := w.serveDeaf(agent.Config{ID: "back"}, func(context.Context, *agent.Task) error {
		t.Error("the handler ran")
		return errors.ErrUnsupported
	})
	w.send("back", "work").Fails(t, "revocations_stale")
	equal(t, "refusals", back.Refusals()[identity.RevocationsStale] > 0, true)
}

func TestAStaleListRefusesNewTasksButNotCancels(t *testing.T) {
	w, g := newRevoking(t), newGate()
	var ahead atomic.Int64
	back := w.serveWith(agent.Config{
		ID: "back", Trust: identity.Settings{IAM: "iam", RevocationsMaxAge: time.Minute},
		Now: func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) },
	}, g.handle)
	turn := w.send("back", "work")
	brokertest.Next(t, g.entered)
	equal(t, "close", w.authority.Close(), nil)
	brokertest.Until(t, "the last list has arrived and aged", func() bool {
		ahead.Add(int64(61 * time.Second))
		err := w.outcome(about(w.web.Call(alice, "back", ""), a2a.GetTask))
		return strings.Contains(err.Error(), "revocations_stale")
	})
	w.send("back", "more").Fails(t, "revocations_stale")
	turn.Cancel()
	turn.Ends(t, a2a.StateCanceled, "")
	equal(t, "runs", back.runs.Load(), 1)
}
