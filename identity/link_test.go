package identity_test

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestEveryOtherCheckRunsOnATokenSeenBefore(t *testing.T) {
	t.Parallel()
	revoking := func(kind registry.RevocationKind, name func(*world) string) func(*world, *broker.Message) {
		return func(w *world, _ *broker.Message) { w.revoke(registry.Revocation{Kind: kind, Name: name(w), At: w.now}) }
	}
	is := func(name string) func(*world) string { return func(*world) string { return name } }
	for name, c := range map[string]struct {
		then func(*world, *broker.Message)
		want identity.Reason
	}{
		"nothing changes": {func(*world, *broker.Message) {}, accepted},
		"it expires":      {func(w *world, _ *broker.Message) { w.pass(2 * time.Hour) }, identity.Expired},
		"the card lapses": {func(w *world, _ *broker.Message) { w.now = w.now.Add(time.Hour) }, identity.UnknownIssuer},
		"the card drops the key": {func(w *world, _ *broker.Message) {
			w.rings[web] = brokertest.Must(trustcard.EphemeralKeyRing())
			w.pass(time.Second)
		}, identity.UnknownKey},
		"the key is revoked":        {revoking(registry.RevokedKey, func(w *world) string { return w.rings[web].Current().ID() }), identity.Revoked},
		"the gateway is revoked":    {revoking(registry.RevokedComponent, is("web")), identity.Revoked},
		"the user is revoked":       {revoking(registry.RevokedUser, is("ada")), identity.Revoked},
		"the task is revoked":       {revoking(registry.RevokedTask, is("t1")), identity.Revoked},
		"it is put on another task": {func(_ *world, m *broker.Message) { *m = set(*m, "taskId", "t2") }, identity.TaskMismatch},
		"it is put as a hop": {func(_ *world, m *broker.Message) {
			*m = set(*m, hopsProperty, m.Properties.Get(tokenProperty))
		}, identity.Malformed},
		"its signature is put under other claims": {func(w *world, m *broker.Message) {
			seen, other := m.Properties.Get(tokenProperty), w.base(fields{"sub": "root"}).Properties.Get(tokenProperty)
			*m = set(*m, tokenProperty, other[:strings.LastIndex(other, ".")]+seen[strings.LastIndex(seen, "."):])
		}, identity.BadSignature},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld()
			m, v := w.base(nil), w.verifier(planner)
			verify(t, v, m, accepted)
			c.then(w, &m)
			verify(t, v, m, c.want)
			verify(t, v, m, c.want)
		})
	}
}

func TestEarlierLinksAreSharedBetweenRequests(t *testing.T) {
	t.Parallel()
	w := newWorld()
	held := brokertest.Must(w.verifier(billing).Verify(w.delegate(w.send(), planner, billing, nil)))
	next := func() broker.Message {
		return brokertest.Must(w.signer(billing).SignHop(held, nil, to(planner))).Message
	}
	v := w.verifier(planner)
	first := next()
	wantEqual(t, verify(t, v, first, accepted).User().Chain(), []string{"planner", "billing"})
	verify(t, v, first, identity.Replayed)
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			if request, err := v.Verify(next()); err != nil || request.Links()[1].Key != w.rings[planner].Current().ID() {
				t.Errorf("a later request got %v, or lost the key of its first hop", err)
			}
		})
	}
	group.Wait()

	hop, _, _ := strings.Cut(first.Properties.Get(hopsProperty), ",")
	verify(t, v, set(set(next(), hopsProperty, ""), tokenProperty, hop), identity.Malformed)
	w.revoke(registry.Revocation{Kind: registry.RevokedKey, Name: w.rings[planner].Current().ID(), At: w.now})
	verify(t, v, next(), identity.Revoked)
}

func TestARepeatedBaseFormTokenIsNotParsedAgain(t *testing.T) {
	w := newWorld()
	m, v := w.base(nil), w.verifier(planner)
	refused := set(m, "taskId", "t2") // Only an accepted request is remembered.
	fresh := testing.AllocsPerRun(5, func() { verify(t, v, refused, identity.TaskMismatch) })
	if repeat := testing.AllocsPerRun(5, func() { verify(t, v, m, accepted) }); repeat > fresh/3 {
		t.Errorf("a repeat makes %v allocations, and a first check %v", repeat, fresh)
	}
}

func TestNoSpellingHidesATaskInTheBody(t *testing.T) {
	t.Parallel()
	w := newWorld()
	for _, text := range []string{
		`{"params":{"id":"t2"}}`,
		`{"id":"t1","params":{"\u0069d":"t2"}}`,
		`{"p\u0061rams" : { "id" : 7 }}`,
		`{"method":"{","params":{"message":{"taskId":"t2"}},"id":"t1"}`,
		`{"params":{"message":{"task\u0049d":"t2"}}}`,
	} {
		verify(t, w.verifier(planner), withBody(w.base(nil), text), identity.TaskMismatch)
	}
}
