package node_test

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multihash"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/registry"
)

type limit = limittest.Limit

const (
	streamEnded = "the stream ended"
	initialize  = `{"jsonrpc":"2.0","id":"first","method":"initialize","params":{"protocolVersion":"2025-06-18"}}`
	ping        = `{"jsonrpc":"2.0","id":"last","method":"ping"}`
)

// answered reads a result. Only a stream that the node has ended counts as a refusal.
func answered(t *testing.T, stream network.Stream) error {
	frame, err := wire.ReadFrame(stream, wire.MaxMessageBytes)
	if err != nil && !os.IsTimeout(err) {
		return fmt.Errorf("%s: %w", streamEnded, err)
	} else if !bytes.Contains(frame, []byte(`"result"`)) {
		t.Errorf("the answer is %.200s, %v", frame, err)
	}
	return nil
}

// writePadded writes a frame of n bytes that ends in spaces, for as long as it is read.
func writePadded(stream network.Stream, text string, n int) {
	spaces := bytes.Repeat([]byte{' '}, 32<<10)
	_, err := stream.Write(append(binary.AppendUvarint(nil, uint64(n)), text...))
	for left := n - len(text); left > 0 && err == nil; left -= len(spaces) {
		_, err = stream.Write(spaces[:min(left, len(spaces))])
	}
}

// writeAll also stops at an error, of which the reader has the news. A write to a
// stream that the node has left can block, so none is made where the test reads.
func writeAll(stream network.Stream, frames int, frame func(i int) string) {
	for i := range frames {
		if wire.WriteFrame(stream, []byte(frame(i))) != nil {
			return
		}
	}
}

// holder is an MCP server whose calls wait until they are let go.
type holder struct {
	held    atomic.Int32
	release atomic.Pointer[chan struct{}]
}

func (h *holder) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	release := h.release.Load()
	body, _ := io.ReadAll(r.Body)
	answer := answerOddly(body)
	if bytes.Contains(body, []byte("tools/call")) {
		h.held.Add(1)
		defer h.held.Add(-1)
		select {
		case <-*release:
		case <-r.Context().Done():
		}
		answer = bytes.Replace(answer, []byte(`"result":`), []byte(`"result":{"content":[]}`), 1)
	}
	if w.Header().Set("Content-Type", "application/json"); answer == nil {
		w.WriteHeader(http.StatusAccepted)
	}
	_, _ = w.Write(answer)
}

func TestTheDocumentedLimitsOfStreams(t *testing.T) {
	w, h := startWorld(t), new(holder)
	backend := httptest.NewServer(h)
	t.Cleanup(backend.Close)
	at := w.provider(`  - {type: mcp, name: absent, target_url: "` + backend.URL + `"}`).info().Addresses
	c := w.client(user("u-1", "finance"))
	session := func(t *testing.T, s policy.Service) network.Stream {
		stream := must(c.hello(at, wire.ProtocolMCP, c.token, s))(t)
		check(t, errors.Join(stream.SetDeadline(time.Now().Add(4*patience)), wire.WriteFrame(stream, []byte(initialize)), answered(t, stream)))
		return stream
	}
	message := func(s policy.Service) func(*testing.T, int) error {
		return func(t *testing.T, n int) error {
			stream := session(t, s)
			go writePadded(stream, ping, n)
			return answered(t, stream)
		}
	}
	limittest.Run(t, limittest.Allocated,
		limit{What: "An MCP message", Refusal: streamEnded, Uses: 400, Wastes: 32, Try: message(warehouse)},
		limit{What: "A message to a node's catalog", Refusal: streamEnded, Try: message(policy.Catalog())},
		limit{What: "A handshake frame", Refusal: streamEnded, Try: func(t *testing.T, n int) error {
			hello := wire.AuthFrame{Biscuit: c.token, Traceparent: strings.Repeat("x", n-1024)}
			hello.Traceparent += strings.Repeat("x", max(0, n-len(wire.Marshal(&hello))))
			if size := len(wire.Marshal(&hello)); size != n {
				t.Fatalf("the frame has %d bytes", size)
			}
			var answer wire.AuthResponse
			stream := must(c.stream(at, wire.ProtocolMCP))(t)
			go func() { _ = wire.Write(stream, &hello) }() // The node stops reading one that is too large.
			if err := wire.Read(stream, &answer); err == nil && answer.Success {
				return nil
			}
			return answered(t, stream)
		}},
		limit{What: "A caller's notifications beyond its calls, on one MCP stream", Refusal: streamEnded, Uses: 100, Try: func(t *testing.T, n int) error {
			stream := session(t, warehouse)
			go writeAll(stream, n+1, func(i int) string {
				if i == n {
					return ping
				}
				return `{"jsonrpc":"2.0","method":"notifications/roots/list_changed"}`
			})
			return answered(t, stream)
		}},
		limit{What: "Open calls on one MCP stream", Refusal: streamEnded, Uses: 400, Try: func(t *testing.T, n int) error {
			release, results := make(chan struct{}), make(chan error, 1)
			h.release.Store(&release)
			stream := session(t, policy.Service{Type: "mcp", Name: "absent"})
			go writeAll(stream, n, func(i int) string {
				return fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":"tools/call","params":{"name":"hold"}}`, i)
			})
			go func() {
				var err error
				for i := 0; i < n && err == nil; i++ {
					err = answered(t, stream)
				}
				results <- err
			}()
			for int(h.held.Load()) < n && len(results) == 0 { // The stream's deadline ends this.
				time.Sleep(10 * time.Millisecond)
			}
			close(release)
			return <-results
		}},
		limit{What: "Streams from one peer on one protocol", Refusal: "reset", Uses: 400, Try: func(t *testing.T, n int) (refusal error) {
			// Ours would stop at the same number by itself.
			host := must(libp2p.New(libp2p.NoListenAddrs, libp2p.Transport(tcp.NewTCPTransport), libp2p.ResourceManager(new(network.NullResourceManager))))(t)
			defer func() { check(t, host.Close()) }()
			token := must(w.Hub().Mint(t.Context(), policy.MintRequest{Identity: user("guest"), Peer: host.ID().String(), Expires: w.now().Add(time.Hour)}))(t).Token
			to := must(peer.AddrInfosFromP2pAddrs(must(p2p.ParseAddresses(at))(t)...))(t)[0]
			check(t, host.Connect(t.Context(), to))
			for range n {
				var answer wire.AuthResponse
				stream, err := host.NewStream(t.Context(), to.ID, wire.ProtocolMCP)
				if err == nil {
					err = cmp.Or(wire.Write(stream, &wire.AuthFrame{Biscuit: token}), wire.Read(stream, &answer))
				}
				if refusal = cmp.Or(refusal, err); err == nil && !answer.Success {
					t.Fatal(answer.Error)
				}
			}
			check(t, c.works())
			return refusal
		}},
	)
}

func TestTheDocumentedLimitOfProviders(t *testing.T) {
	c := startWorld(t).client(user("u-1", "finance"))
	limittest.Run(t, limittest.Allocated, limit{What: "Providers tried for one service", Refusal: "64 were tried", Uses: 100, Try: func(t *testing.T, n int) error {
		call, tried := c.call(policy.Service{Type: "mcp", Name: "gone" + strconv.Itoa(n)}), 0
		sum := sha256.Sum256([]byte("sam:service:mcp:" + call.Service.Name))
		for range n {
			_, key, _ := ed25519.GenerateKey(nil)
			id := must(p2p.ParseID(must(p2p.IDOf(key))(t)))(t)
			check(t, c.Host.DHT.ProviderStore().AddProvider(t.Context(), must(multihash.Encode(sum[:], multihash.SHA2_256))(t), peer.AddrInfo{ID: id}))
		}
		call.Tried = func(string, error) { tried++ }
		if _, err := c.Session(t.Context(), call); tried != n {
			return fmt.Errorf("%d were tried: %w", tried, err)
		}
		return nil
	}})
}

func TestTheDocumentedLimitOfASnapshot(t *testing.T) {
	limittest.Run(t, limittest.Allocated, limit{
		What: "A snapshot of keys, bans and revocations", Heavy: true, Default: "bridge/internal/wire/frame.go MaxSnapshotBytes",
		Slack: 256 << 10, Refusal: "the limit is 67108864", Uses: 3000, Wastes: 8000,
		Try: func(t *testing.T, n int) error {
			w := startWorld(t)
			p, name := w.provider(""), strings.Repeat("x", 64<<10)
			list := make([]registry.Revocation, n/len(name))
			for i := range list {
				list[i] = registry.Revocation{Kind: registry.RevokedToken, Name: name}
			}
			before := p.info().Version
			if err := w.Hub().SetRevocations(list); err != nil {
				return err
			}
			eventually(t, "the node has the snapshot", func() error {
				if p.info().Version == before {
					return errors.New("it has the old one")
				}
				return nil
			})
			return nil
		},
	})
}
