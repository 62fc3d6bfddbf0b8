package bridge_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/fixtures"
)

// The fixtures are of one hub and its node. After the node joined, the hub
// rotated the key that it was given, banned a peer, and heard that a peer and
// the user zoë are revoked.
const (
	storedHub    = "12D3KooWBhNurLiGAgUkGGk4va114eJNoxwXKyjQW3yvEivCVVmk"
	storedHubKey = "40b540f9df8800740071ff820a3dfebfe3ad23d8893e66f170e7e8a9955b3ba6"
	storedNode   = "12D3KooWF8BKS2SZ1JDKFSSYqYihe3mvsks3CmRwQrCtfBipoNuw"
	bannedPeer   = "12D3KooWK99VoVxNE7XzyBwXEzW7xhK7Gpv85r9F3V3fyKSUKPH5"
	revokedPeer  = "12D3KooWJWoaqZhDaoEFshF7Rh1bpY9ohihFhzcW6d69Lr2NASuq"
	gossipedPeer = "12D3KooWRndVhVZPCiQwHBBBdg769GyrPUW13zxwqQyf9r3ANaba"
)

var retiredSeed = bytes.Repeat([]byte{7}, ed25519.SeedSize)

func clockAfter(d time.Duration) func() time.Time {
	return func() time.Time { return fixtures.Written.Add(d) }
}

func retiredToken(user, peerID string) []byte {
	request := policy.MintRequest{Identity: policy.Identity{Subject: user, Issuer: "local"}, Peer: peerID, Expires: fixtures.Written.Add(time.Hour)}
	return brokertest.Must(new(policy.Policy).Mint(ed25519.NewKeyFromSeed(retiredSeed), request, fixtures.Written)).Token
}

func startPeer(t *testing.T, viewFile string) (*p2p.Peer, error) {
	p, err := p2p.Start(p2p.Config{ViewFile: viewFile, Now: clockAfter(time.Minute)})
	if err == nil {
		t.Cleanup(func() { _ = p.Close() })
		p.SetToken(retiredToken("gpu-1", p.ID()))
	}
	return p, err
}

func wantStoredVerdicts(t *testing.T, p *p2p.Peer, banned ...string) {
	t.Helper()
	admit := func(user, peerID string) error {
		_, err := p.Admit(t.Context(), retiredToken(user, peerID), peerID, policy.Service{})
		return err
	}
	if err := admit("gpu-1", storedNode); err != nil {
		t.Errorf("a token under the retired key: %v", err)
	}
	if err := admit("zoë", storedNode); !errors.Is(err, policy.ErrDenied) {
		t.Errorf("the revoked user: %v", err)
	}
	for _, id := range banned {
		if err := admit("gpu-1", id); !errors.Is(err, policy.ErrDenied) {
			t.Errorf("the banned peer %s: %v", id, err)
		}
	}
}

func TestStoredHub(t *testing.T) {
	t.Parallel()
	start := func(f fixtures.Fixture) (*hub.Hub, error) {
		return hub.Start(t.Context(), hub.Config{
			KeysDB: f.Path("keys.db"), Key: retiredSeed, RotateEvery: time.Hour, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Now: clockAfter(time.Minute),
		})
	}
	fixtures.Each(t, "hub", func(t *testing.T, f fixtures.Fixture) {
		h := brokertest.Must(start(f))
		defer func() { _ = h.Close() }()
		p := brokertest.Must(startPeer(t, ""))
		brokertest.Must(0, p.SetHub(h.Addresses()))
		brokertest.Until(t, "a peer follows the hub", func() bool { status, _ := p.Status(); return status.Following })
		wantStoredVerdicts(t, p, bannedPeer, revokedPeer)
		if key := hex.EncodeToString(h.PublicKey()); key != storedHubKey || !strings.HasSuffix(h.Addresses()[0], storedHub) {
			t.Errorf("the hub is now %s, with the key %s", h.Addresses(), key)
		}
	})
	f := fixtures.Newest(t, "hub")
	db := brokertest.Must(bbolt.Open(f.Path("keys.db"), 0o600, nil))
	brokertest.Must(0, errors.Join(db.Update(func(tx *bbolt.Tx) error {
		return tx.Bucket([]byte("trustmesh-hub")).Put([]byte("format"), []byte(strconv.Itoa(fixtures.Newer)))
	}), db.Close()))
	fixtures.WantRefusal(t, "hub", f.Untouched(func() error { _, err := start(f); return err }))
}

func TestStoredView(t *testing.T) {
	t.Parallel()
	fixtures.Each(t, "node-view", func(t *testing.T, f fixtures.Fixture) {
		p := brokertest.Must(startPeer(t, f.Path("view.json")))
		wantStoredVerdicts(t, p, bannedPeer, revokedPeer, gossipedPeer)
		if status, _ := p.Status(); status.Hub != storedHub || !status.OldKey {
			t.Errorf("the peer stands at %+v", status)
		}
	})
	f := fixtures.Newest(t, "node-view")
	f.Edit("view.json", `"format":\d+,"hub":"\w+"`, fmt.Sprintf(`"hub":[],"format":%d`, fixtures.Newer))
	fixtures.WantRefusal(t, "node-view", f.Untouched(func() error { _, err := startPeer(t, f.Path("view.json")); return err }))
}

// absentServers stands for the hub and the identity provider that a copy of the
// node's folder names. It refuses each request, and tells what that showed.
func absentServers(t *testing.T, f fixtures.Fixture) <-chan string {
	shown := make(chan string, 16)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if enrol := new(wire.EnrolRequest); r.URL.Path == "/register" && wire.Unmarshal(body, enrol) == nil {
			body = []byte(enrol.JWT)
		}
		select {
		case shown <- r.URL.Path + " " + string(body):
		default:
		}
		w.WriteHeader(http.StatusServiceUnavailable)
	}))
	t.Cleanup(server.Close)
	f.Edit("login.json", `https://\w+\.invalid`, server.URL)
	f.Edit("credential.json", `/dns4/hub\.invalid/tcp/4001`, fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", server.Listener.Addr().(*net.TCPAddr).Port))
	brokertest.Must(0, os.WriteFile(f.Path("view.json"), []byte(fixtures.Newest(t, "node-view").Read("view.json")), 0o600))
	return shown
}

func TestStoredNode(t *testing.T) {
	t.Parallel()
	start := func(f fixtures.Fixture, after time.Duration) (*node.Node, error) {
		return node.Start(t.Context(), node.Config{Dir: f.Dir, BindAddress: "127.0.0.1:0", Now: clockAfter(after)})
	}
	fixtures.Each(t, "node", func(t *testing.T, f fixtures.Fixture) {
		shown := absentServers(t, f)
		n := brokertest.Must(start(f, 59*time.Minute+30*time.Second)) // The login is due for a refresh.
		defer func() { _ = n.Close() }()
		if got := brokertest.Next(t, shown); got != "/token client_id=mesh-cli&client_secret=client-secret&grant_type=refresh_token&refresh_token=refresh-token" {
			t.Errorf("the node refreshed its login with %s", got)
		}
		if token, ok := strings.CutPrefix(brokertest.Next(t, shown), "/register "); !ok || !strings.Contains(f.Read("login.json"), `"jwt":"`+token+`"`) {
			t.Errorf("the node enrolled with %s", token)
		}
		if n.ID() != storedNode {
			t.Errorf("the node is now %s", n.ID())
		}
		// One needs the saved Biscuit, and the other is refused only once the API token has passed.
		for path, status := range map[string]int{"/healthz": http.StatusOK, "/sam/": http.StatusBadRequest} {
			request := brokertest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, n.URL()+path, nil))
			request.Header, request.Close = http.Header{"Authorization": {"Bearer " + strings.TrimSpace(f.Read("api-token"))}}, true
			response, err := http.DefaultClient.Do(request)
			if brokertest.Must(0, err); response.Body.Close() != nil || response.StatusCode != status {
				t.Errorf("%s answered %d", path, response.StatusCode)
			}
		}
	})
	fixtures.Each(t, "node", func(t *testing.T, f fixtures.Fixture) {
		f.Edit("login-by-file.json", `"/run/secrets/jwt"`, strconv.Quote(f.Path("jwt")))
		brokertest.Must(0, errors.Join(os.Rename(f.Path("login-by-file.json"), f.Path("login.json")), os.WriteFile(f.Path("jwt"), []byte("from-the-file"), 0o600)))
		shown := absentServers(t, f)
		n := brokertest.Must(start(f, time.Minute))
		defer func() { _ = n.Close() }()
		if got := brokertest.Next(t, shown); got != "/register from-the-file" {
			t.Errorf("the node sent %s", got)
		}
	})
	newerJSON := [2]string{`"format":\d+,"value":\{`, fmt.Sprintf(`"value":[],"format":%d,"new":{`, fixtures.Newer)}
	for name, edit := range map[string][2]string{"login.json": newerJSON, "credential.json": newerJSON, "peer-key": {`^tmpeer\d+`, fmt.Sprint("tmpeer", fixtures.Newer)}} {
		f := fixtures.Newest(t, "node")
		shown := absentServers(t, f)
		f.Edit(name, edit[0], edit[1])
		fixtures.WantRefusal(t, "node", f.Untouched(func() error { _, err := start(f, time.Minute); return err }))
		if len(shown) > 0 {
			t.Errorf("with a newer %s the node enrolled, which would replace it", name)
		}
	}
}
