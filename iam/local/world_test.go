package local_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/local"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/registry"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

const (
	adminKey = "tm_an-example-key-that-is-as-long-as-a-real-one"
	password = "correct horse"
)

var (
	start   = time.Date(2030, 1, 2, 3, 4, 5, 678e6, time.UTC)
	billing = iam.Resource{Workspace: "default", Flow: "billing"}
	nobody  iam.Identity
)

// world is a regime with a clock that stands still, and a mesh that records revocations.
type world struct {
	*local.Regime
	t        *testing.T
	location string
	admin    iam.Identity
	log      callertest.Log
	elapsed  atomic.Int64
	meshAway atomic.Bool

	mu      sync.Mutex
	revoked []string
}

func each(t *testing.T, test func(w *world)) {
	t.Parallel()
	pgtest.Each(t, func(t *testing.T, location string) { test(newWorld(t, location)) })
}

// onSQLite is for tests in which the database plays no part.
func onSQLite(t *testing.T) *world {
	t.Parallel()
	return newWorld(t, filepath.Join(t.TempDir(), "iam.db"))
}

func newWorld(t *testing.T, location string) *world {
	w := &world{t: t, location: location}
	w.Regime = w.open(local.Config{BootstrapToken: adminKey})
	w.admin = w.signIn(adminKey)
	return w
}

// open starts another replica, whose log becomes the world's.
func (w *world) open(cfg local.Config) *local.Regime {
	w.t.Helper()
	cfg.Database, cfg.Revoker = w.location, w
	cfg.Now = func() time.Time { return start.Add(time.Duration(w.elapsed.Load())) }
	cfg.Logger, w.log = callertest.NewLog()
	r, err := local.Open(w.t.Context(), cfg)
	if err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(func() { _ = r.Close() })
	r.HashCheaply()
	return r
}

func (w *world) pass(d time.Duration) { w.elapsed.Add(int64(d)) }

func (w *world) Revoke(_ context.Context, r registry.Revocation) error {
	if w.meshAway.Load() {
		return iam.Errorf(iam.NotPermitted, "the mesh is away")
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.revoked = append(w.revoked, strings.TrimSpace(fmt.Sprint(r.Kind, " ", r.Name, " ", r.IdP)))
	return nil
}

func (w *world) takeRevoked() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	revoked := slices.Sorted(slices.Values(w.revoked))
	w.revoked = nil
	return revoked
}

func (w *world) wantRevoked(want ...string) {
	w.t.Helper()
	if got := w.takeRevoked(); !slices.Equal(got, want) {
		w.t.Errorf("the mesh heard %q, want %q", got, want)
	}
}

// result is an operation's JSON.
type result map[string]any

// get prints the value at a dotted path. Through a list, it prints each item's.
func (r result) get(path string) string { return walk(map[string]any(r), strings.Split(path, ".")) }

func walk(v any, path []string) string {
	if len(path) == 0 {
		return fmt.Sprint(v)
	}
	list, isList := v.([]any)
	if !isList {
		object, _ := v.(map[string]any)
		return walk(object[path[0]], path[1:])
	}
	var items []string
	for _, item := range list {
		items = append(items, walk(item, path))
	}
	return strings.Join(items, " ")
}

func (w *world) try(who iam.Identity, operation, body string, args ...any) (r result, err error) {
	raw, err := w.Manage(w.t.Context(), who, operation, fmt.Appendf(nil, body, args...))
	if err == nil {
		err = json.Unmarshal(raw, &r)
	}
	return r, err
}

func (w *world) as(who iam.Identity, operation, body string, args ...any) result {
	w.t.Helper()
	r, err := w.try(who, operation, body, args...)
	if err != nil {
		w.t.Fatalf("%s %s: %v", operation, fmt.Sprintf(body, args...), err)
	}
	return r
}

func (w *world) do(operation, body string, args ...any) result {
	w.t.Helper()
	return w.as(w.admin, operation, body, args...)
}

// outcome names an error as a gateway would class it.
func outcome(err error) string {
	refusal, typed := errors.AsType[*iam.Error](err)
	switch {
	case err == nil:
		return "ok"
	case typed:
		return string(refusal.Type) + ": " + refusal.Message
	case errors.Is(err, iam.ErrAuthFailure), errors.Is(err, iam.ErrDenied), errors.Is(err, iam.ErrNotSupported):
		return err.Error()
	}
	return "fault: " + err.Error()
}

func (w *world) refused(want string, who iam.Identity, operation, body string, args ...any) {
	w.t.Helper()
	if _, err := w.try(who, operation, body, args...); !strings.Contains(outcome(err), want) {
		w.t.Errorf("%s %.200s: got %q, want %q", operation, fmt.Sprintf(body, args...), outcome(err), want)
	}
}

func (w *world) want(got, want string) {
	w.t.Helper()
	if got != want {
		w.t.Errorf("got %q, want %q", got, want)
	}
}

func (w *world) signIn(credential string) iam.Identity {
	w.t.Helper()
	who, err := w.Authenticate(w.t.Context(), credential)
	if err != nil {
		w.t.Fatal(err)
	}
	return who
}

// dead checks that a credential is refused for the cause, and is kept from other authenticators.
func (w *world) dead(credential, cause string) {
	w.t.Helper()
	if _, err := w.Authenticate(w.t.Context(), credential); !errors.Is(err, iam.ErrAuthFailure) || !errors.Is(err, iam.ErrFinal) || !strings.Contains(err.Error(), cause) {
		w.t.Errorf("want a final auth failure for %q, got %v", cause, err)
	}
}

func (w *world) key(user string) string {
	w.t.Helper()
	return w.do("create-api-key", `{"key":{"user_id":%q,"name":"test"}}`, user).get("api_key_plaintext")
}

// user creates one, in a workspace that need not exist yet, and returns their API key.
func (w *world) user(workspace, username, fields string) string {
	w.t.Helper()
	if _, err := w.try(w.admin, "get-workspace", `{"workspace_record":{"id":%q}}`, workspace); err != nil {
		w.do("create-workspace", `{"workspace_record":{"id":%q}}`, workspace)
	}
	w.do("create-user", `{"workspace":%q,"user":{"username":%q,%s}}`, workspace, username, fields)
	return w.key(username)
}

func (w *world) login(username, password string) string {
	w.t.Helper()
	return w.as(nobody, "login", `{"username":%q,"password":%q}`, username, password).get("jwt")
}

func (w *world) allowed(who iam.Identity, check iam.Check) bool {
	return brokertest.Must(w.Authorise(w.t.Context(), who, check)).Allow
}

func (w *world) db() *database.DB {
	db := brokertest.Must(database.Open(w.t.Context(), w.location))
	w.t.Cleanup(func() { _ = db.Close() })
	return db
}

func (w *world) query(query string) (value string) {
	w.t.Helper()
	if err := w.db().Write.QueryRowContext(w.t.Context(), query).Scan(&value); err != nil {
		w.t.Fatal(err)
	}
	return value
}

func vouched(sub, idp, email string) iam.Identity {
	return iam.Identity{Handle: "theirs", User: &iam.User{Claims: identity.Claims{Subject: sub, IdP: idp, Email: email, Roles: []string{"admin"}, AuthTime: start}}}
}

// together runs calls at once, and counts their outcomes by type.
func together(n int, f func(i int) error) map[string]int {
	outcomes := make([]string, n)
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() { outcomes[i], _, _ = strings.Cut(outcome(f(i)), ":") })
	}
	group.Wait()
	counts := map[string]int{}
	for _, o := range outcomes {
		counts[o]++
	}
	return counts
}
