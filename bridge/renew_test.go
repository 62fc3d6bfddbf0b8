package bridge_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/hubwire"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/registry"
)

const shortLife = 6 * time.Second

// shortWorld has a second hub and node. The client gets its Biscuits straight
// from that hub, and they last shortLife.
type shortWorld struct {
	*world
	minter *hub.Hub
	turn   *agent.Task
	asked  atomic.Int32

	mu      sync.Mutex
	expires time.Time // Of the last Biscuit.
	// before, if set, may fail an exchange or change what it mints.
	before func(context.Context, *policy.MintRequest) error
}

func startShort(t *testing.T) *shortWorld {
	w := &shortWorld{world: start(t)}
	dir, listen := t.TempDir(), []string{"/ip4/127.0.0.1/tcp/0"}
	writeFiles(dir, map[string]string{"policies.yaml": policyFile})
	w.minter = brokertest.Must(hub.Start(t.Context(), hub.Config{
		KeysDB: filepath.Join(dir, "keys.db"), PolicyFile: filepath.Join(dir, "policies.yaml"), Listen: listen,
	}))
	t.Cleanup(func() { _ = w.minter.Close() })
	backend := httptest.NewServer(w.backend())
	t.Cleanup(backend.Close)
	file := brokertest.Must(policy.ParseNodeConfig("node.yaml", fmt.Sprintf(nodeFile, backend.URL)))
	provider := brokertest.Must(node.Start(t.Context(), node.Config{Dir: dir, Source: w, File: *file, Listen: listen}))
	t.Cleanup(func() { _ = provider.Close() })
	w.client.ExchangeWith(w.exchange)
	w.turn, _ = w.task(finance("ada"), "all")
	return w
}

func (w *shortWorld) Enrol(ctx context.Context, peerID string) (node.Credential, error) {
	id := policy.Identity{Subject: "operator", Groups: []string{"data-nodes"}}
	request := policy.MintRequest{Identity: id, Peer: peerID, Expires: time.Now().Add(time.Hour)}
	minted, err := w.minter.Mint(ctx, request)
	return node.Credential{Token: minted.Token, Expires: minted.Expires, HubAddresses: w.minter.Addresses()}, err
}

func (w *shortWorld) exchange(ctx context.Context) (agent.Pass, error) {
	w.asked.Add(1)
	request := policy.MintRequest{
		Identity: policy.Identity{Subject: "ada", Groups: []string{"finance"}},
		Peer:     w.client.PeerID(), Expires: time.Now().Add(shortLife), Task: &policy.Task{ID: "t-1"},
	}
	w.mu.Lock()
	before := w.before
	w.mu.Unlock()
	if before != nil {
		if err := before(ctx, &request); err != nil {
			return agent.Pass{}, err
		}
	}
	minted, err := w.minter.Mint(ctx, request)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.expires = minted.Expires
	return agent.Pass{Biscuit: minted.Token, Expires: minted.Expires, HubAddresses: w.minter.Addresses()}, err
}

func (w *shortWorld) beforeEachExchange(f func(context.Context, *policy.MintRequest) error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.before = f
}

func (w *shortWorld) lastExpiry() time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.expires
}

func (w *shortWorld) awaitTime(at time.Time) {
	brokertest.Until(w.t, "it is "+at.String(), func() bool { return time.Now().After(at) })
}

func (w *shortWorld) session() *mcp.ClientSession {
	session := brokertest.Must(w.client.Session(w.t.Context(), w.turn, "warehouse"))
	w.t.Cleanup(func() { _ = session.Close() })
	return session
}

func (w *shortWorld) wantWorking(session *mcp.ClientSession) {
	w.t.Helper()
	_, err := session.CallTool(w.t.Context(), &mcp.CallToolParams{Name: "whoami"})
	if err != nil || len(w.hungUp) > 0 {
		w.t.Fatalf("the session gave %v, and %d replies ended", err, len(w.hungUp))
	}
}

func TestOpenCallsOutliveTheirBiscuits(t *testing.T) {
	w := startShort(t)
	session, reply := w.session(), w.stream(w.client.HTTP(w.turn), "ada")
	proxy := httptest.NewServer(w.client.Proxy(w.turn))
	t.Cleanup(proxy.Close)
	url := proxy.URL + "/inference/llama/v1/chat"
	request := brokertest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))
	proxied, err := proxy.Client().Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = proxied.Body.Close() }()
	for range 2 {
		w.awaitTime(w.lastExpiry().Add(time.Second))
		w.wantWorking(session)
	}
	err = w.minter.SetRevocations([]registry.Revocation{{Kind: registry.RevokedTask, Name: "t-1", At: time.Now()}})
	if err != nil {
		t.Fatal(err)
	}
	w.wantCutOff(reply)
	w.wantCutOff(proxied.Body)
}

func TestARenewalIsTriedAgain(t *testing.T) {
	for name, fail := range map[string]func(*policy.MintRequest, time.Time) error{
		"the hub is away":          func(*policy.MintRequest, time.Time) error { return errors.New("no answer") },
		"the expiry has not moved": func(r *policy.MintRequest, last time.Time) error { r.Expires = last; return nil },
	} {
		t.Run(name, func(t *testing.T) {
			w := startShort(t)
			session := w.session()
			first := w.lastExpiry()
			w.beforeEachExchange(func(_ context.Context, r *policy.MintRequest) error {
				w.beforeEachExchange(nil)
				return fail(r, first)
			})
			w.awaitTime(first.Add(time.Second))
			w.wantWorking(session)
		})
	}
}

func TestACallEndsWithABiscuitThatIsNotRenewed(t *testing.T) {
	w := startShort(t)
	reply := w.stream(w.client.HTTP(w.turn), "ada")
	w.beforeEachExchange(func(context.Context, *policy.MintRequest) error {
		return &service.Error{Type: hubwire.Denied, Message: "the user is disabled"}
	})
	w.wantCutOff(reply)
	w.awaitTime(w.lastExpiry().Add(time.Second)) // The body is still open, and needs no Biscuit.
	if n := w.asked.Load(); n > 7 {
		t.Errorf("the hub was asked %d times", n)
	}
	w.wantDenied(w.turn, "warehouse", "the user is disabled")
}

func TestOnlyACallAsksForABiscuit(t *testing.T) {
	w := startShort(t)
	brokertest.Must(w.whoami(w.turn, "warehouse"))
	before := w.asked.Load()
	w.awaitTime(w.lastExpiry().Add(-time.Second))
	if n := w.asked.Load() - before; n != 0 {
		t.Fatalf("with no call open, the hub was asked %d times", n)
	}
	brokertest.Must(w.whoami(w.turn, "warehouse"))
	if w.asked.Load() == before {
		t.Error("a call began on a Biscuit that was about to lapse")
	}
}

func TestASilentHubLeavesANewCallTheBiscuitInHand(t *testing.T) {
	w := startShort(t)
	w.beforeEachExchange(func(_ context.Context, r *policy.MintRequest) error {
		r.Expires = r.Expires.Add(shortLife)
		return nil
	})
	w.session()
	before := w.asked.Load()
	w.beforeEachExchange(func(ctx context.Context, _ *policy.MintRequest) error {
		<-ctx.Done()
		return ctx.Err()
	})
	brokertest.Until(t, "a renewal is under way", func() bool { return w.asked.Load() > before })
	brokertest.Must(w.whoami(w.turn, "warehouse"))
}
