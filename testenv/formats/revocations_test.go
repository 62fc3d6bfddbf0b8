package formats_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/revocation"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/fixtures"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

const listVersion = 1797876000006

var (
	lapses      = written.Add(24*time.Hour + 10*time.Minute)
	revocations = []registry.Revocation{
		{Kind: registry.RevokedComponent, Name: "billing", At: written},
		{Kind: registry.RevokedKey, Name: strings.Repeat("A", 43), At: written},
		{Kind: registry.RevokedPeer, Name: "12D3KooWK99VoVxNE7XzyBwXEzW7xhK7Gpv85r9F3V3fyKSUKPH5", At: written},
		{Kind: registry.RevokedTask, Name: "task-done", At: written, Until: lapses},
		{Kind: registry.RevokedToken, Name: "login-1", At: written, Until: lapses},
		{Kind: registry.RevokedUser, Name: "zoë", IdP: "local", At: written, Until: lapses},
	}
)

func newBroker(t *testing.T) *brokertest.Broker {
	return brokertest.Start(t, brokertest.Config{Members: []acl.Member{brokertest.Member(trustcard.IAM, "iam"), brokertest.Member(trustcard.Gateway, "web")}})
}

type authority struct {
	*revocation.Authority
	broker *brokertest.Broker
}

func TestRevocationDatabase(t *testing.T) {
	store[authority]{
		format: "revocations", versionTable: "revocation_store_version",
		open: func(t *testing.T, location string) (a authority, err error) {
			a.broker = newBroker(t)
			a.Authority, err = revocation.Open(t.Context(), callertest.Join(t, a.broker, trustcard.IAM, "iam", identity.Config{Now: later}).Member, location)
			return a, err
		},
		check: func(t *testing.T, a authority, _ fixtures.Fixture, _ string) {
			web := callertest.Join(t, a.broker, trustcard.Gateway, "web", identity.Config{Now: later, Settings: identity.Settings{IAM: "iam"}})
			version, list := web.Registry().Revocations()
			if want(t, "the published list", list, revocations); version <= listVersion {
				t.Errorf("the list went back to version %d", version)
			}
			for _, r := range revocations {
				body := fmt.Appendf(nil, `{"kind":%q,"name":%q,"idp":%q}`, r.Kind, r.Name, r.IdP)
				if _, err := a.Around(iam.DenyAll()).Manage(t.Context(), iam.Identity{}, "lift-revocation", body); err != nil {
					t.Errorf("%s cannot be lifted: %v", body, err)
				}
			}
		},
	}.test(t)
}

func TestRevocationList(t *testing.T) {
	t.Parallel()
	conn := newBroker(t).Dial(t, "web")
	follow := func(f fixtures.Fixture) (*registry.Registry, error) {
		return registry.Follow(t.Context(), conn, registry.Config{Namespace: namespace, IAM: "iam", RevocationsFile: f.Path("revocations.json"), Now: later})
	}
	fixtures.Each(t, "revocation-list", func(t *testing.T, f fixtures.Fixture) {
		r := must(follow(f))
		defer r.Close()
		version, list := r.Revocations()
		want(t, "the stored list", list, revocations)
		want(t, "its version and age", []any{version, r.RevocationsHeard()}, []any{int64(listVersion), written})
	})
	f := fixtures.Newest(t, "revocation-list")
	f.Edit("revocations.json", `"format":\d+,"namespace":"acme/test"`, fmt.Sprintf(`"namespace":[],"format":%d`, fixtures.Newer))
	fixtures.WantRefusal(t, "revocation-list", f.Untouched(func() error { _, err := follow(f); return err }))
}
