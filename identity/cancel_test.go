package identity_test

import (
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestACancelPassesWhereAuthorityHasGone(t *testing.T) {
	t.Parallel()
	revoking := func(kind registry.RevocationKind, name string) func(*world, *identity.Verifier) error {
		return func(w *world, _ *identity.Verifier) error {
			w.revoke(registry.Revocation{Kind: kind, Name: name, At: w.now})
			return nil
		}
	}
	for name, c := range map[string]struct {
		reason  identity.Reason
		require []string
		happen  func(*world, *identity.Verifier) error
	}{
		"expired":       {identity.Expired, nil, func(w *world, _ *identity.Verifier) error { w.pass(2 * time.Hour); return nil }},
		"revoked user":  {identity.Revoked, nil, revoking(registry.RevokedUser, "ada")},
		"revoked task":  {identity.Revoked, nil, revoking(registry.RevokedTask, "t1")},
		"stale list":    {identity.RevocationsStale, nil, func(w *world, _ *identity.Verifier) error { w.revoke(); w.pass(16 * time.Minute); return nil }},
		"ended":         {identity.TaskEnded, nil, func(w *world, v *identity.Verifier) error { return v.EndTurn(web, "top", w.now.Add(time.Hour)) }},
		"missing scope": {identity.MissingScope, []string{"mail:read"}, func(*world, *identity.Verifier) error { return nil }},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld()
			from := w.atPlanner(a2a.SendMessage, identity.Terms{Turn: "top"})
			atAgent, atHub := w.verifier(billing, requiring(c.require...)), w.verifier(hub, requiring(c.require...))
			wantEqual(t, c.happen(w, atAgent), nil)
			wantEqual(t, c.happen(w, atHub), nil)

			cancel := w.passOn(from, billing, a2a.CancelTask, identity.Terms{})
			passed := verify(t, atAgent, cancel, accepted)
			user := passed.User()
			wantEqual(t, user.ID(), "ada")
			wantEqual(t, passed.Terms().Control, true)
			wantEqual(t, len(user.Scopes())+len(user.Roles())+len(user.Groups()), 0)
			verify(t, atAgent, cancel, identity.Replayed)
			verify(t, atAgent, w.passOn(from, billing, a2a.CancelTask, control), accepted)

			verify(t, atHub, w.passOn(from, hub, a2a.CancelTask, identity.Terms{}), c.reason)
			for _, method := range []a2a.Method{a2a.SendMessage, a2a.GetTask, a2a.SubscribeToTask} {
				verify(t, atAgent, w.passOn(from, billing, method, identity.Terms{}), c.reason)
			}
			for _, lookalike := range []string{
				`CancelTask`,
				`{"jsonrpc":"2.0","id":"t1","method":"CancelTask"}`,
				`{"jsonrpc":"2.0","id":"t1","method":"SendMessage","params":{"method":"CancelTask","message":{"messageId":"m1","role":"ROLE_USER","parts":[{"text":"go"}]}}}`,
			} {
				out := to(billing)
				out.Body = []byte(lookalike)
				verify(t, atAgent, brokertest.Must(w.signer(planner).SignHop(from, nil, out)).Message, c.reason)
			}
		})
	}
}

func TestACancelStillNeedsASoundChain(t *testing.T) {
	t.Parallel()
	revoking := func(kind registry.RevocationKind, signer trustcard.Component) func(*world, broker.Message) broker.Message {
		return func(w *world, m broker.Message) broker.Message {
			name := signer.ID()
			if kind == registry.RevokedKey {
				name = w.rings[signer].Current().ID()
			}
			w.revoke(registry.Revocation{Kind: kind, Name: name, At: w.now})
			return m
		}
	}
	resigned := func(property string) func(*world, broker.Message) broker.Message {
		return func(w *world, m broker.Message) broker.Message {
			link := m.Properties.Get(property)
			return set(m, property, w.seal(mobile, link[:len(link)-len(".")-b64.EncodedLen(64)]))
		}
	}
	for name, c := range map[string]struct {
		reason identity.Reason
		spoil  func(*world, broker.Message) broker.Message
	}{
		"revoked gateway":       {identity.Revoked, revoking(registry.RevokedComponent, web)},
		"revoked gateway's key": {identity.Revoked, revoking(registry.RevokedKey, web)},
		"revoked agent":         {identity.Revoked, revoking(registry.RevokedComponent, planner)},
		"revoked agent's key":   {identity.Revoked, revoking(registry.RevokedKey, planner)},
		"token by another key":  {identity.BadSignature, resigned(tokenProperty)},
		"hop by another key":    {identity.BrokenChain, resigned(hopsProperty)},
		"old message":           {identity.Stale, func(w *world, m broker.Message) broker.Message { w.pass(2 * time.Hour); return m }},
		"another body": {identity.MessageMismatch, func(_ *world, m broker.Message) broker.Message {
			return withBody(m, string(m.Body)+" ")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld()
			v, from := w.verifier(billing), w.atPlanner(a2a.SendMessage, identity.Terms{})
			// The verifier then remembers the token's signature, which must not save the next cancel.
			verify(t, v, w.passOn(from, billing, a2a.CancelTask, control), accepted)
			m := c.spoil(w, w.passOn(from, billing, a2a.CancelTask, control))
			verify(t, v, m, c.reason)
			verify(t, w.verifier(billing), m, c.reason)
		})
	}
}

// A base-form token is not bound to a message, so only its expiry ends a copy of it.
func TestAnExpiredBaseFormTokenCancelsNothing(t *testing.T) {
	t.Parallel()
	w := newWorld()
	signer := w.signer(web, with(identity.Settings{BaseForm: true}))
	m := brokertest.Must(signer.SignUser(ada, outgoing(planner, a2a.CancelTask, identity.Terms{}))).Message
	verify(t, w.verifier(planner), m, accepted)
	w.pass(time.Hour + defaultSkew)
	verify(t, w.verifier(planner), m, identity.Expired)
}
