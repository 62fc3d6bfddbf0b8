package identity_test

import (
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/registry"
)

// revoke replaces the list.
func (w *world) revoke(entries ...registry.Revocation) {
	version, _ := w.keys.Revocations()
	list := brokertest.Must(json.Marshal(revwire.Update{Version: version + 1, List: "l", Part: 1, Parts: 1, Revocations: brokertest.Must(json.Marshal(entries))}))
	m := set(broker.Message{Topic: namespace.Revocations(iam), Body: list}, "signature", brokertest.Must(w.signer(iam).SignData(revwire.Purpose, list)))
	if err := w.keys.AcceptRevocations(m); err != nil {
		panic(err)
	}
}

func TestAnythingInTheChainCanBeRevoked(t *testing.T) {
	t.Parallel()
	w := newWorld()
	m := w.delegate(w.send(), planner, billing, nil)
	token, hop := claimsOf(m.Properties.Get(tokenProperty)), claimsOf(m.Properties.Get(hopsProperty))
	text := func(claim any) string { s, _ := claim.(string); return s }
	v := w.verifier(billing)
	admitted := verify(t, v, m, accepted)
	for kind, names := range map[registry.RevocationKind][]string{
		registry.RevokedUser:      {"ada"},
		registry.RevokedTask:      {"t1", text(hop["task_id"])},
		registry.RevokedToken:     {text(token["jti"]), text(hop["jti"])},
		registry.RevokedComponent: {"web", "planner", "billing"},
		registry.RevokedKey:       {w.rings[web].Current().ID(), w.rings[planner].Current().ID(), w.rings[billing].Current().ID()},
	} {
		for _, name := range names {
			w.revoke(registry.Revocation{Kind: kind, Name: name, At: w.now})
			verify(t, w.verifier(billing), m, identity.Revoked)
			wantEqual(t, v.Inspect(m).Reason, identity.Revoked)
			wantEqual(t, v.CheckRevoked(admitted) != nil, true)

			w.revoke(registry.Revocation{Kind: kind, Name: "another", At: w.now}, registry.Revocation{Kind: registry.RevokedPeer, Name: name})
			verify(t, w.verifier(billing), m, accepted)
			wantEqual(t, v.CheckRevoked(admitted), nil)
		}
	}
}

func TestAUserEntryGoesByAuthTimeAndElseByIat(t *testing.T) {
	t.Parallel()
	w := newWorld()
	at := w.now.Add(-877 * time.Millisecond)
	w.revoke(registry.Revocation{Kind: registry.RevokedUser, Name: "ada", At: at})
	for authTime, want := range map[time.Time]identity.Reason{at: identity.Revoked, at.Add(time.Millisecond): accepted, {}: accepted} {
		user := ada
		user.AuthTime = authTime
		verify(t, w.verifier(planner), brokertest.Must(w.signer(web).SignUser(user, to(planner))).Message, want)
	}
	verify(t, w.verifier(planner), w.base(fields{"iat": start - 1}), identity.Revoked)
}

func TestARevokedSignersStatementsFail(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v, replies := w.verifier(web), verify(t, w.verifier(planner), w.send(), accepted).Replies()
	receipt := brokertest.Must(w.signer(planner).SignReply(replies, 0, true, nil)).Properties.Get("receipt")
	signature := brokertest.Must(w.signer(planner).SignData("acme.invoice", nil))
	w.revoke(registry.Revocation{Kind: registry.RevokedComponent, Name: "planner"})
	wantEqual(t, errors.Is(errorOf(v.VerifyReceipt(receipt, planner, task1, nil)), registry.ErrRevoked), true)
	wantEqual(t, errors.Is(errorOf(v.VerifyData("acme.invoice", planner, nil, signature)), registry.ErrRevoked), true)
}

func TestAStaleListRefusesRequests(t *testing.T) {
	t.Parallel()
	w := newWorld()
	w.revoke()
	w.pass(15 * time.Minute)
	verify(t, w.verifier(planner), w.send(), accepted)
	w.pass(time.Second)
	verify(t, w.verifier(planner), w.send(), identity.RevocationsStale)
	w.revoke()
	verify(t, w.verifier(planner), w.send(), accepted)
}
