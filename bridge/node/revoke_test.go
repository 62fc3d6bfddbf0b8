package node_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/registry"
)

// openRaw starts a tool call and an inference reply from a client that follows no
// hub, so that only the provider can end them. The result waits for that.
func (c *client) openRaw(at []string) (awaitCut func()) {
	w := c.w
	call := must(c.hello(at, wire.ProtocolMCP, c.token, warehouse))(w)
	check(w, wire.WriteFrame(call, []byte(`{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-06-18"}}`)))
	must(wire.ReadFrame(call, wire.MaxMessageBytes))(w)
	check(w, wire.WriteFrame(call, []byte(`{"jsonrpc":"2.0","id":2,"method":"tools/call","params":{"name":"hang"}}`)))
	await(w.T, "the tool to begin", w.began)
	reply := bufio.NewReader(must(c.rawHTTP(at, c.token, "/inference/llm/stream"))(w).Body) //nolint:bodyclose // The stream is reset.
	must(reply.ReadString('\n'))(w)
	return func() {
		started := time.Now()
		for _, stream := range []io.Reader{call, reply} {
			if _, err := io.Copy(io.Discard, stream); err == nil || os.IsTimeout(err) {
				w.Errorf("the stream was not cut: %v", err)
			}
		}
		w.Logf("both streams were cut after %s", time.Since(started))
		await(w.T, "one backend to be cancelled", w.ended)
		await(w.T, "the other backend to be cancelled", w.ended)
	}
}

func (w *world) revoke(kind registry.RevocationKind, name string) error {
	return w.Hub().SetRevocations([]registry.Revocation{{Kind: kind, Name: name, At: time.Now()}})
}

func TestBansAndRevocationsCutOffAndHold(t *testing.T) {
	for name, c := range map[string]struct {
		cut    func(*world, *client) error
		reason string // The gate gives none.
	}{
		"a ban":          {func(w *world, c *client) error { return w.Hub().Ban(c.ID()) }, ""},
		"a revoked peer": {func(w *world, c *client) error { return w.revoke(registry.RevokedPeer, c.ID()) }, ""},
		"a revoked user": {func(w *world, _ *client) error { return w.revoke(registry.RevokedUser, "u-1") }, `the user "u-1" is revoked`},
		"a revoked task": {func(w *world, _ *client) error { return w.revoke(registry.RevokedTask, "t-1") }, `the task "t-1" is revoked`},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			p, offline := w.provider(""), w.provider("")
			check(t, offline.Close())
			bad, good := w.client(user("u-1")), w.client(user("u-2", "finance"))
			bad.token = bad.mint(user("u-1", "finance"), &policy.Task{ID: "t-1"})
			onlyBadIsRefused := func(p *provider) {
				t.Helper()
				at := p.info().Addresses
				_, err := bad.hello(at, wire.ProtocolAuth, bad.token, warehouse)
				if wantError(t, err, c.reason); c.reason == "" && strings.Contains(fmt.Sprint(err), "bytes of token") {
					t.Errorf("the gate let a token be read: %v", err)
				}
				must(good.hello(at, wire.ProtocolAuth, good.token, warehouse))(t)
			}
			at := p.info().Addresses
			bystander := openStream(t, good.Transport(p2p.Call{Token: good.token, Service: llm, Peer: p.ID()}), "http://any/stream")
			awaitCut := bad.openRaw(at)
			check(t, c.cut(w, bad))
			awaitCut()
			w.readChunks(t, bystander)
			onlyBadIsRefused(p)

			check(t, w.Hub().Close())
			check(t, p.Close())
			p.source.broken.Store(true)
			p.start() // From its own folder alone.
			onlyBadIsRefused(p)

			w.startHub()
			offline.start() // It has never heard of it, and the hub has restarted.
			onlyBadIsRefused(offline)

			check(t, errors.Join(w.Hub().Unban(bad.ID()), w.Hub().SetRevocations(nil)))
			eventually(t, "the lifting", func() error {
				_, err := bad.hello(p.info().Addresses, wire.ProtocolAuth, bad.token, warehouse)
				return err
			})
		})
	}
}

func TestStreamsEndWithTheirToken(t *testing.T) {
	w := newWorld(t)
	awaitCut := w.client(user("u-1", "finance")).openRaw(w.provider("").info().Addresses)
	w.ahead.Store(int64(2 * time.Hour))
	awaitCut()
}

func TestARevokedProviderIsLeftAndServesNothing(t *testing.T) {
	w := newWorld(t)
	p := w.provider("")
	c := w.client(user("u-1", "audit", "finance"))
	reply := openStream(t, c.Transport(c.call(llm)), "http://any/stream")
	check(t, w.revoke(registry.RevokedUser, "operator"))
	if _, err := io.Copy(io.Discard, reply); err == nil {
		t.Error("the reply ended as if it were whole")
	}
	eventually(t, "the node to know", func() error {
		if status, _ := bearer("").do(t, http.MethodGet, p.URL()+"/healthz"); status != http.StatusServiceUnavailable {
			return fmt.Errorf("/healthz is %d", status)
		}
		return nil
	})
	_, err := c.hello(p.info().Addresses, wire.ProtocolMCP, c.mint(user("u-2", "audit"), nil), warehouse)
	wantError(t, err, "own token is not valid")
}

// The caller's token names no target, so it does not rest on the provider's.
func TestOpenStreamsEndWithTheProvidersToken(t *testing.T) {
	w := newWorld(t)
	c := w.client(user("u-1", "audit"))
	stream := must(c.hello(w.provider("").info().Addresses, wire.ProtocolMCP, c.token, warehouse))(t)
	check(t, w.revoke(registry.RevokedUser, "operator"))
	if _, err := io.Copy(io.Discard, stream); err == nil || os.IsTimeout(err) {
		t.Errorf("the stream was not cut: %v", err)
	}
}

func TestABanReachesANodeByGossipAlone(t *testing.T) {
	w := newWorld(t)
	p, neighbour, bad := w.provider(""), w.client(user("u-2", "finance")), w.client(user("u-1", "finance"))
	check(t, p.Close())
	// This peer has a snapshot and a neighbour, but no token with which to follow the hub.
	cutOff := must(p2p.Start(p2p.Config{ViewFile: filepath.Join(p.config.Dir, "view.json"), Listen: []string{loopback}}))(t)
	defer func() { check(t, cutOff.Close()) }()
	_ = neighbour.works() // It follows the hub from here on.
	must(neighbour.stream(cutOff.Host.Addresses(), "/ipfs/ping/1.0.0"))(t)
	eventually(t, "the ban", func() error { // GossipSub takes a heartbeat to form its mesh.
		check(t, errors.Join(w.Hub().Unban(bad.ID()), w.Hub().Ban(bad.ID())))
		_, err := cutOff.Admit(t.Context(), bad.token, bad.ID(), warehouse)
		if !strings.Contains(err.Error(), "is banned") {
			return err
		}
		return nil
	})
}

func TestWithTheHubStopped(t *testing.T) {
	w := newWorld(t)
	p := w.provider("")
	n := w.provider("", func(c *node.Config) {
		c.File, c.Source = policy.NodeConfig{}, &source{w: w, id: user("u-1", "finance")}
	})
	stranger, at := w.client(user("u-2", "finance")), p.info().Addresses
	reply := openStream(t, bearer(apiToken), n.URL()+"/sam/any/inference/llm/stream")
	check(t, w.Hub().Close())
	eventually(t, "the node to notice", func() error {
		if _, body := bearer("").do(t, http.MethodGet, p.URL()+"/healthz"); !strings.Contains(body, "the hub is away") {
			return errors.New(body)
		}
		return nil
	})
	w.readChunks(t, reply)
	if status, body := stranger.get(at, stranger.token, "/inference/llm/models"); status != http.StatusOK {
		t.Errorf("a token that the node had never seen: %d %s", status, body)
	}
	check(t, callTool(t.Context(), localSession(t, n.URL()+"/sam/any/mcp/shell/"), "whoami", nil, new(seen)))
}
