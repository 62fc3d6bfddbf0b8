package hub_test

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/libp2p/go-libp2p/core/peer"
	"go.etcd.io/bbolt"
	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/bridge/internal/issuertest"
	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/registry"
)

const (
	admin = "admin-secret"
	roles = "version: v1alpha1\nroles: {a: {allowed_services: ['mcp://db']}, b: {allowed_services: ['mcp://db']}}\n"
)

var somePeer, _ = p2p.IDOf(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newConfig(t *testing.T, policies string, issuers ...string) hub.Config {
	dir := t.TempDir()
	config := hub.Config{
		KeysDB: filepath.Join(dir, "keys.db"), PolicyFile: filepath.Join(dir, "policies.yaml"), Issuers: issuers, ClientID: "cli",
		Listen: []string{"/ip4/127.0.0.1/tcp/0"}, BindAddress: "127.0.0.1:0", AdminToken: admin,
	}
	check(t, os.WriteFile(config.PolicyFile, []byte(policies), 0o600))
	return config
}

func start(t *testing.T, config hub.Config) *hub.Hub {
	t.Helper()
	h, err := hub.Start(t.Context(), config)
	check(t, err)
	t.Cleanup(func() { check(t, h.Close()) })
	return h
}

func ask(t *testing.T, h *hub.Hub, route, token string, body []byte) (int, string) {
	t.Helper()
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(t.Context(), method, h.URL()+path, bytes.NewReader(body))
	check(t, err)
	request.Header.Set("Authorization", "Bearer "+token)
	// Asked to close the connection, the server would reset it under a body that it refuses unread.
	transport := &http.Transport{}
	defer transport.CloseIdleConnections()
	response, err := transport.RoundTrip(request)
	check(t, err)
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	check(t, err)
	return response.StatusCode, string(text)
}

func register(t *testing.T, h *hub.Hub, token, peerID string) (status int, reply wire.EnrolResponse) {
	t.Helper()
	status, body := ask(t, h, "POST /register", "", wire.Marshal(&wire.EnrolRequest{JWT: token, Peer: peerID}))
	check(t, wire.Unmarshal([]byte(body), &reply))
	return status, reply
}

func mayUseDB(t *testing.T, reply wire.EnrolResponse) bool {
	t.Helper()
	verifier, err := policy.NewVerifier(policy.View{Keys: []ed25519.PublicKey{reply.HubKey}}, nil)
	check(t, err)
	_, err = verifier.Authorize(t.Context(), reply.Biscuit, somePeer, policy.Service{Type: "mcp", Name: "db"})
	if !errors.Is(err, policy.ErrDenied) {
		check(t, err)
	}
	return err == nil
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

func TestEnrolment(t *testing.T) {
	t.Parallel()
	issuer := func() *issuertest.Issuer { return issuertest.Start(t, httptest.NewServer) }
	one, two, stranger, selfSigned := issuer(), issuer(), issuer(), issuertest.Start(t, httptest.NewTLSServer)
	h := start(t, newConfig(t, roles+"bindings: [{user: u, issuer: '"+one.URL+"', role: a}, {user: u, issuer: '"+one.URL+"', role: b}]", one.URL, two.URL+"/", selfSigned.URL))
	expires := time.Now().Add(time.Hour).Unix()
	if _, reply := register(t, h, one.JWT("u", jwt.MapClaims{"exp": expires}), somePeer); !mayUseDB(t, reply) || reply.Expiration != expires || reply.Addresses[0] != h.Addresses()[0] {
		t.Errorf("with two roles that grant the same service: %q, until %d", reply.Error, reply.Expiration)
	}
	if _, reply := register(t, h, two.JWT("u", jwt.MapClaims{"aud": "cli"}), somePeer); mayUseDB(t, reply) {
		t.Error("the same name at another issuer got the roles")
	}
	check(t, h.SetRevocations([]registry.Revocation{{Kind: registry.RevokedUser, Name: "gone", At: time.Now()}}))
	unsigned, _ := jwt.NewWithClaims(jwt.SigningMethodNone, jwt.MapClaims{"iss": one.URL, "sub": "u", "aud": "cli", "exp": expires}).SignedString(jwt.UnsafeAllowNoneSignatureType)
	for _, c := range []struct {
		token, peer string
		status      int
		reason      string
	}{
		{"", somePeer, 401, "not a JWT"},
		{unsigned, somePeer, 401, "none"},
		{stranger.JWT("u", nil), somePeer, 401, "does not trust the issuer"},
		{two.JWT("u", jwt.MapClaims{"iss": one.URL}), somePeer, 401, "signature"},
		{one.JWT("u", jwt.MapClaims{"aud": "other"}), somePeer, 401, "audience"},
		{one.JWT("u", jwt.MapClaims{"exp": 1}), somePeer, 401, "expired"},
		{one.JWT("node/db", nil), somePeer, 401, "kept for the nodes"},
		{one.JWT("gone", nil), somePeer, 403, "revoked"},
		{one.JWT("u", nil), "nobody", 400, "not a peer id"},
		{selfSigned.JWT("u", nil), somePeer, 503, "cannot be asked"},
		{strings.Repeat("x", 129<<10), somePeer, 413, ""},
	} {
		if status, reply := register(t, h, c.token, c.peer); status != c.status || !strings.Contains(reply.Error, c.reason) || reply.Biscuit != nil {
			t.Errorf("got %d %q, want %d %q", status, reply.Error, c.status, c.reason)
		}
	}
	if stranger.Requests.Load() != 0 {
		t.Error("the hub asked an issuer that it does not trust")
	}
	var info wire.Info
	_, body := ask(t, h, "GET /info", "", nil)
	if check(t, wire.Unmarshal([]byte(body), &info)); info.Issuer != one.URL || info.ClientID != "cli" || info.Audience != "sam-mesh-audience" || len(info.Addresses) != 1 {
		t.Errorf("/info is %+v", info)
	}
	if _, body := ask(t, h, "GET /metrics", "", nil); !strings.Contains(body, "trustmesh_hub_tokens_minted_total 2\n") || !strings.Contains(body, `enrolments_total{status="401"} 7`) {
		t.Errorf("/metrics is %s", body)
	}

	lax := newConfig(t, roles, selfSigned.URL)
	lax.InsecureSkipTLSVerify = true
	if status, reply := register(t, start(t, lax), selfSigned.JWT("u", nil), somePeer); status != http.StatusOK {
		t.Errorf("without checking certificates: %d %s", status, reply.Error)
	}
}

func TestThePolicyIsReloaded(t *testing.T) {
	t.Parallel()
	issuer := issuertest.Start(t, httptest.NewServer)
	config := newConfig(t, roles, issuer.URL)
	h := start(t, config)
	granted := func() bool {
		_, reply := register(t, h, issuer.JWT("u", nil), somePeer)
		return mayUseDB(t, reply)
	}
	if granted() {
		t.Fatal("granted without a binding")
	}
	check(t, os.WriteFile(config.PolicyFile, []byte(roles+"bindings: [{user: u, role: a}]"), 0o600))
	eventually(t, "the binding", granted)
	check(t, os.WriteFile(config.PolicyFile, []byte("rols:"), 0o600))
	eventually(t, "the warning", func() bool {
		_, body := ask(t, h, "GET /healthz", "", nil)
		return strings.Contains(body, "policy file has an error")
	})
	if !granted() {
		t.Error("a bad file replaced the good one")
	}
}

func TestBans(t *testing.T) {
	t.Parallel()
	issuer := issuertest.Start(t, httptest.NewServer)
	config := newConfig(t, roles, issuer.URL)
	h := start(t, config)
	id, _ := p2p.ParseID(somePeer)
	_, hubID, _ := strings.Cut(h.Addresses()[0], "/p2p/")
	want := func(route, token string, status int, text string) {
		t.Helper()
		if got, body := ask(t, h, route, token, nil); got != status || !strings.Contains(body, text) {
			t.Errorf("%s: %d %s", route, got, body)
		}
	}
	wantEnrolment := func(status int) {
		t.Helper()
		if got, reply := register(t, h, issuer.JWT("u", nil), somePeer); got != status {
			t.Errorf("enrolment: %d %s, want %d", got, reply.Error, status)
		}
	}
	want("POST /admin/ban?peer="+somePeer, "wrong", 401, "admin token")
	want("POST /admin/rotate", "", 401, "admin token")
	want("POST /admin/ban", admin, 400, "not a peer id")
	want("POST /admin/ban?peer="+hubID, admin, 400, "the hub itself")
	wantEnrolment(200)
	want("POST /admin/ban?peer="+peer.ToCid(id).String(), admin, 200, "banned "+somePeer) // Another spelling.
	check(t, h.Close())
	h = start(t, config)
	want("GET /admin/ban", admin, 200, somePeer)
	wantEnrolment(403)
	want("DELETE /admin/ban?peer="+somePeer, admin, 200, "lifted")
	wantEnrolment(200)
	check(t, h.Close())
	config.AdminToken = ""
	h = start(t, config)
	want("POST /admin/ban?peer="+somePeer, "", 403, "closed")
}

func TestKeys(t *testing.T) {
	t.Parallel()
	config := newConfig(t, roles)
	config.Key = bytes.Repeat([]byte{1}, ed25519.SeedSize)
	given := func(h *hub.Hub) bool { return h.PublicKey().Equal(ed25519.NewKeyFromSeed(config.Key).Public()) }
	h := start(t, config)
	if !given(h) {
		t.Error("the given key does not sign")
	}
	ask(t, h, "POST /admin/rotate", admin, nil)
	rotated := h.PublicKey()
	check(t, h.Close())
	if h = start(t, config); given(h) || !h.PublicKey().Equal(rotated) {
		t.Error("a restart undid the rotation")
	}
	check(t, h.Close())
	config.Key = bytes.Repeat([]byte{2}, ed25519.SeedSize)
	if h = start(t, config); !given(h) {
		t.Error("a new given key does not sign")
	}
	check(t, h.Close())
	config.RotateEvery = time.Second
	h = start(t, config)
	eventually(t, "a rotation", func() bool { return !given(h) })
}

func TestAHubThatCannotStart(t *testing.T) {
	t.Parallel()
	running := newConfig(t, roles)
	start(t, running)
	database := func(bucket, format string) func(*hub.Config) {
		return func(c *hub.Config) {
			db, err := bbolt.Open(c.KeysDB, 0o600, nil)
			check(t, err)
			check(t, errors.Join(db.Update(func(tx *bbolt.Tx) error {
				b, err := tx.CreateBucket([]byte(bucket))
				check(t, err)
				return b.Put([]byte("format"), []byte(format))
			}), db.Close()))
		}
	}
	for want, change := range map[string]func(*hub.Config){
		"is in use":                func(c *hub.Config) { c.KeysDB = running.KeysDB },
		"open the keys database":   func(c *hub.Config) { c.KeysDB = c.PolicyFile },
		"it is damaged":            database("trustmesh-hub", "1"),
		"another program wrote it": database("keyring", "1"),
		"needs an issuer":          func(c *hub.Config) { c.Issuers = []string{"https://127.0.0.1/a", "https://127.0.0.1/b"} },
		"the TLS certificate":      func(c *hub.Config) { c.TLSCertFile, c.TLSKeyFile = c.PolicyFile, c.PolicyFile },
	} {
		config := newConfig(t, roles+"bindings: [{user: u, role: a}]")
		change(&config)
		if _, err := hub.Start(t.Context(), config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
