package limits_test

import (
	"cmp"
	"fmt"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

func (m *mesh) revoke(kind, name string) error {
	return succeeded(m.post("/api/v1/platform/revocations", fmt.Sprintf(`{"kind":%q,"name":%q}`, kind, name)))
}

func TestTheRevocationList(t *testing.T) {
	t.Parallel()
	m, other := start(t, layout{}), start(t, layout{})
	limittest.Run(t, m.allocated,
		limit{What: "A revoked name", Try: func(_ *testing.T, n int) error { return m.revoke("user", letters(n)) }},
		limit{What: "Entries in the revocation list", Heavy: true, Default: "iam/revocation/limits.go maxEntries", Uses: 2000, Wastes: 32, Try: m.revokeNth("task")},
	)
	limittest.Run(t, other.allocated, limit{
		What: "Entries past which no token is revoked", Heavy: true, Default: "iam/revocation/limits.go maxEntries-reservedEntries",
		Uses: 2000, Wastes: 32, Try: other.revokeNth("token"),
	})
}

func (m *mesh) revokeNth(kind string) func(*testing.T, int) error {
	return func(t *testing.T, n int) error {
		m.fill(t, n-1, `DELETE FROM revocations; INSERT INTO revocations
			SELECT 'test/limits', 10000000 + i, 'token', 9e15, '{"kind":"token","name":"token-' || i || '"}' FROM n`)
		if err := m.revoke(kind, "last"); err != nil {
			return err
		}
		// A gap in the versions makes every reader fetch the whole list.
		m.fill(t, 0, `UPDATE revocation_lists SET version = version + 1`)
		check(t, m.revoke(kind, "last"))
		for holds(fmt.Sprintf(`"token-%d"`, n-1))(m.get("/api/v1/platform/revocations")) != nil {
			time.Sleep(time.Second) // The try's own time limit ends this.
		}
		return succeeded(m.ask("echo", "hello"))
	}
}

func TestAReaderOfTheRevocationList(t *testing.T) {
	const perPart = 50_000
	ns, keys := must(trustcard.ParseNamespace(brokertest.Namespace)), must(trustcard.EphemeralKeyRing())
	service := brokertest.Member(trustcard.IAM, "iam").Component
	signer := must(identity.NewSigner(identity.Config{Namespace: ns, Component: service, Keys: keys}))
	limittest.Run(t, limittest.Allocated, limit{
		What: "Entries that a reader of the list takes", Heavy: true, Default: "internal/revwire/revwire.go MaxEntries", Refusal: "the limit of 250000", Uses: 1000, Wastes: 6000,
		Try: func(t *testing.T, n int) (refusal error) {
			r, parts := registry.New(registry.Config{Namespace: ns}), (n+perPart-1)/perPart
			check(t, r.Accept(cardOf(ns, service, 0, namedKey{keys.Current(), keys.Current().ID()})))
			for i := range parts {
				body := fmt.Appendf(nil, `{"version":1,"list":"L","part":%d,"parts":%d,"revocations":[%s]}`, i+1, parts,
					list(min(perPart, n-i*perPart), fmt.Sprintf(`{"kind":"token","name":"%d-#"}`, i), ","))
				refusal = cmp.Or(refusal, r.AcceptRevocations(broker.Message{
					Topic: ns.Revocations(service), Body: body, Properties: broker.Properties{}.With(revwire.PropSignature, must(signer.SignData(revwire.Purpose, body))),
				}))
			}
			if _, held := r.Revocations(); refusal == nil && len(held) != n || refusal != nil && len(held) != 0 {
				t.Errorf("of %d entries, the reader holds %d after %v", n, len(held), refusal)
			}
			return refusal
		},
	})
}
