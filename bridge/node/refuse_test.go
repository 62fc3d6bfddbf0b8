package node_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	relay "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
)

func TestRefusalsAtEveryEntryPoint(t *testing.T) {
	w := newWorld(t)
	at := w.provider(`attenuation:
  policies: ['deny if user("u-17");', 'allow if group("finance");', 'allow if group("sales");', 'allow if user("guest");']`).info().Addresses
	c, rules := w.client(user("u-1", "finance")), must(policy.Parse("policies", policies))(t)
	signed := func(seed []byte, ago time.Duration) []byte {
		then := time.Now().Add(-ago)
		request := policy.MintRequest{Identity: user("u-1", "finance"), Peer: c.ID(), Expires: then.Add(time.Hour), OmitExpiryCheck: true}
		return must(rules.Mint(ed25519.NewKeyFromSeed(seed), request, then))(t).Token
	}
	for name, bad := range map[string]struct {
		token   []byte
		service policy.Service
		status  int
		reason  string
	}{
		"no token":                  {nil, warehouse, 401, "unauthenticated"},
		"not a token":               {[]byte("hello"), warehouse, 401, "not a Biscuit"},
		"another peer's":            {w.client(user("u-1", "finance")).token, warehouse, 401, "is for the peer"},
		"expired yesterday":         {signed(w.config.Key, 25*time.Hour), warehouse, 401, "expired"},
		"expired, at the catalog":   {signed(w.config.Key, 25*time.Hour), policy.Catalog(), 401, "expired"},
		"another hub's":             {signed(make([]byte, ed25519.SeedSize), 0), warehouse, 401, "no key of this mesh"},
		"a wrong target":            {c.mint(user("u-2", "sales"), nil), warehouse, 403, "none of the token's targets"},
		"a wrong service":           {c.token, policy.Service{Type: "mcp", Name: "llm"}, 403, "no grant covers mcp://llm"},
		"a local deny":              {c.mint(user("u-17", "finance"), nil), warehouse, 403, "own rules"},
		"a local deny, the catalog": {c.mint(user("u-17", "finance"), nil), policy.Catalog(), 403, "own rules"},
		"a local allow that widens": {c.mint(user("guest"), nil), warehouse, 403, "no grant covers"},
		"a name of another type":    {c.token, policy.Service{Type: "inference", Name: "warehouse"}, 404, "does not offer"},
	} {
		t.Run(name, func(t *testing.T) {
			for _, proto := range []protocol.ID{wire.ProtocolAuth, wire.ProtocolMCP} {
				_, err := c.hello(at, proto, bad.token, bad.service)
				wantError(t, err, bad.reason)
				wantError(t, err, "and 0 bytes of token")
			}
			status, body := c.get(at, bad.token, "/"+bad.service.Type+"/"+bad.service.Name+"/")
			if status != bad.status || !strings.Contains(body, bad.reason) || strings.Contains(body, "u-17") {
				t.Errorf("over HTTP: %d %s", status, body)
			}
		})
	}
	for _, path := range []string{"/inference/llm/../admin", "/inference/llm/%2E%2e/admin", "/inference/llm/..%2fadmin", "/inference/llm/..;/admin", "/inference"} {
		if status, body := c.get(at, c.token, path); status != http.StatusBadRequest {
			t.Errorf("%s: %d %s", path, status, body)
		}
	}
	if n := w.requests.Load(); n != 0 {
		t.Errorf("the backends got %d requests", n)
	}
	_, err := c.hello(w.addresses, wire.ProtocolSnapshot, signed(w.config.Key, 25*time.Hour), warehouse)
	wantError(t, err, "expired")
	if _, err := relay.Reserve(t.Context(), c.Host, *must(peer.AddrInfoFromString(w.addresses[0]))(t)); err == nil || !strings.Contains(err.Error(), "PERMISSION_DENIED") {
		t.Errorf("a peer that has shown no valid token asked for the relay: %v", err)
	}
	if status, body := c.get(at, signed(w.config.Key, 0), "/inference/llm/models"); status != http.StatusOK {
		t.Errorf("the same token, unexpired: %d %s", status, body)
	}
}

func TestNoFrameStallsANode(t *testing.T) {
	w := newWorld(t)
	at := w.provider("").info().Addresses
	c := w.client(user("u-1", "finance"))
	ends := func(what string, stream io.ReadWriter, data []byte) {
		_, _ = stream.Write(data) // It may end sooner.
		if _, err := io.Copy(io.Discard, stream); errors.Is(err, os.ErrDeadlineExceeded) || os.IsTimeout(err) {
			t.Errorf("the stream stayed open after %s", what)
		}
	}
	frame := func(text string) []byte { return append(binary.AppendUvarint(nil, uint64(len(text))), text...) }
	entries := map[protocol.ID][]string{wire.ProtocolAuth: at, wire.ProtocolMCP: at, wire.ProtocolHTTP: at, wire.ProtocolSnapshot: w.addresses}
	var silent []io.ReadWriter
	for proto, addresses := range entries {
		for range 16 {
			stream := must(c.stream(addresses, proto))(t)
			must(stream.Write([]byte{100, 1}))(t) // Two bytes of a hundred.
			silent = append(silent, stream)
		}
		for what, data := range map[string][]byte{"a huge frame": binary.AppendUvarint(nil, 1<<40), "an endless prefix": bytes.Repeat([]byte{0xff}, 64), "noise": frame("\xff\xff")} {
			ends(what, must(c.stream(addresses, proto))(t), append(data, "\r\n\r\n"...))
		}
	}
	for what, data := range map[string][]byte{
		"a huge message": binary.AppendUvarint(nil, wire.MaxMessageBytes+1), "no JSON": frame("{"), "nothing": frame(""), "deep JSON": frame(strings.Repeat("[", 100_000)),
	} {
		ends(what, must(c.hello(at, wire.ProtocolMCP, c.token, policy.Catalog()))(t), data)
	}
	odd := must(c.hello(at, wire.ProtocolMCP, c.token, shell))(t)
	for _, request := range []string{
		`"initialize","params":{"protocolVersion":"2025-06-18"}`, `"tools/call"`, `"tools/call","params":null`, `"tools/list","params":null`,
		`"resources/read","params":{}`, `"completion/complete","params":{}`, `"prompts/get","params":[]`, `"tools/call","params":{"name":"whoami","_meta":{"progressToken":{}}}`, `"nothing"`,
	} {
		check(t, wire.WriteFrame(odd, []byte(`{"jsonrpc":"2.0","id":1,"method":`+request+`}`)))
		if answer, err := wire.ReadFrame(odd, wire.MaxMessageBytes); !bytes.Contains(answer, []byte(`"id":1`)) {
			t.Errorf("%s got %s, %v", request, answer, err)
		}
	}
	check(t, c.works())
	for _, stream := range silent {
		ends(p2p.HandshakeTimeout.String()+" of silence", stream, nil)
	}
}
