package local_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/local"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/pgtest"
)

func TestBadConfiguration(t *testing.T) {
	t.Parallel()
	for want, cfg := range map[string]local.Config{
		"at least 20":      {BootstrapToken: adminKey[:19]},
		"longer than":      {BootstrapToken: strings.Repeat("k", 5000)},
		"not both":         {BootstrapToken: adminKey, FirstCaller: true},
		"cannot last":      {FirstCaller: true, LoginTTL: 25 * time.Hour},
		"needs a database": {FirstCaller: true},
	} {
		if _, err := local.Open(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestBootstrapHappensOnceAndRecoverIsTheWayBack(t *testing.T) {
	each(t, func(w *world) {
		w.refused("auth failure", nobody, "bootstrap", "")
		w.open(local.Config{BootstrapToken: adminKey + "2"})
		w.log.Await(w.t, "trustmesh iam recover", "")
		w.dead(adminKey+"2", "unknown API key")

		w.do("revoke-api-key", `{"key_id":%q}`, w.admin.TokenID)
		w.Regime = w.open(local.Config{BootstrapToken: adminKey})
		w.log.Await(w.t, "was revoked, and stays so", "")
		w.dead(adminKey, "unknown API key")
		w.Regime = w.open(local.Config{FirstCaller: true})
		w.refused("auth failure", nobody, "bootstrap", "")

		for _, want := range []string{"recovery", "recovery-2"} {
			id, key, err := local.Recover(w.t.Context(), w.location)
			if err != nil || id != want {
				w.t.Fatal(id, err)
			}
			w.admin = w.signIn(key)
		}
		w.want(w.do("list-users", "").get("users.id"), "admin recovery recovery-2")
		if _, _, err := local.Recover(w.t.Context(), filepath.Join(w.t.TempDir(), "typo.db")); !strings.Contains(outcome(err), "no SQLite file") {
			w.t.Errorf("recover a missing database: %v", err)
		}
	})
}

func TestOnlyTheFirstCallerBootstraps(t *testing.T) {
	t.Parallel()
	pgtest.Each(t, func(t *testing.T, location string) {
		w := &world{t: t, location: location}
		replicas := []*world{{t: t, Regime: w.open(local.Config{FirstCaller: true})}, {t: t, Regime: w.open(local.Config{FirstCaller: true})}}
		if _, _, err := local.Recover(t.Context(), location); !strings.Contains(outcome(err), "never bootstrapped") {
			t.Errorf("recover before bootstrap: %v", err)
		}
		won := make(chan result, 8)
		counts := together(cap(won), func(i int) error {
			r, err := replicas[i%2].try(nobody, "bootstrap", "{}")
			if err == nil {
				won <- r
			}
			return err
		})
		w.want(fmt.Sprint(counts), "map[auth failure:7 ok:1]")
		r := brokertest.Next(t, won)
		w.want(r.get("bootstrap_admin_user_id"), "admin")
		if !replicas[0].allowed(replicas[1].signIn(r.get("bootstrap_admin_api_key")), iam.Check{Capability: iam.CapIAMAdmin}) {
			t.Error("the first caller is no admin")
		}
	})
}

// The last statement of the bootstrap fails, which leaves what a kill there would.
func TestBootstrapThatStoppedHalfwayIsCompleted(t *testing.T) {
	t.Parallel()
	pgtest.Each(t, func(t *testing.T, location string) {
		w := &world{t: t, location: location}
		w.open(local.Config{FirstCaller: true})
		brokertest.Must(w.db().Write.Exec("ALTER TABLE iam_api_keys RENAME TO away"))
		if _, err := local.Open(t.Context(), local.Config{Database: location, BootstrapToken: adminKey}); !strings.Contains(outcome(err), "iam_api_keys") {
			t.Fatalf("the first start: %v", err)
		}
		brokertest.Must(w.db().Write.Exec("ALTER TABLE away RENAME TO iam_api_keys"))
		w.want(newWorld(t, location).do("list-users", "").get("users.id"), "admin")
	})
}

func TestTwoMeshesCannotShareADatabase(t *testing.T) {
	t.Parallel()
	w := &world{t: t, location: pgtest.URL(t)}
	w.open(local.Config{Namespace: "acme/prod", BootstrapToken: adminKey})
	w.open(local.Config{Namespace: "acme/prod", BootstrapToken: adminKey})
	if _, err := local.Open(t.Context(), local.Config{Database: w.location, Namespace: "acme/test", FirstCaller: true}); !strings.Contains(outcome(err), "users of the mesh acme/prod") {
		t.Errorf("got %v", err)
	}
}
