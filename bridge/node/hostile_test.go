package node_test

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
)

// oddResults are keyed by the tool that returns them. The SDK panics on the first.
var oddResults = map[string]struct{ result, reason string }{
	"null":  {`{"inputRequests":{"a":null}}`, "cannot be read"},
	"input": {`{"inputRequests":{"a":{"method":"roots/list","params":{}}}}`, "asks for input"},
}

// answerOddly is an MCP server that gives oddResults. A notification gets nil.
func answerOddly(message []byte) []byte {
	var request struct {
		ID     json.RawMessage
		Method string
		Params struct{ Name string }
	}
	if json.Unmarshal(message, &request) != nil || request.ID == nil {
		return nil
	}
	outcome := `"error":{"code":-32601,"message":"not offered"}`
	switch request.Method {
	case "initialize":
		outcome = `"result":{"protocolVersion":"2025-11-25","capabilities":{"tools":{}},"serverInfo":{"name":"odd"}}`
	case "tools/call":
		outcome = `"result":` + oddResults[request.Params.Name].result
	}
	return fmt.Appendf(nil, `{"jsonrpc":"2.0","id":%s,%s}`, request.ID, outcome)
}

// serveOddly is a provider that admits everyone.
func serveOddly(stream network.Stream, token []byte) {
	defer func() { _ = stream.Reset() }()
	_, err := p2p.ReadHello(stream)
	for p2p.Answer(stream, token, err); err == nil; {
		var frame []byte
		if frame, err = wire.ReadFrame(stream, wire.MaxMessageBytes); answerOddly(frame) != nil {
			err = p2p.Send(stream, answerOddly(frame))
		}
	}
}

func TestNoResultCrashesACaller(t *testing.T) {
	w := newWorld(t)
	provider := must(p2p.Start(p2p.Config{Listen: []string{loopback}}))(t)
	defer func() { check(t, provider.Close()) }()
	token := must(w.Hub().Mint(t.Context(), policy.MintRequest{Identity: user("odd"), Peer: provider.ID(), Expires: w.now().Add(patience * 10)}))(t).Token
	provider.Host.SetStreamHandler(wire.ProtocolMCP, func(stream network.Stream) { serveOddly(stream, token) })
	c := w.client(user("u-1", "finance"))
	must(c.stream(provider.Host.Addresses(), "/ipfs/ping/1.0.0"))(t)
	session := must(c.Session(t.Context(), p2p.Call{Token: c.token, Service: warehouse, Peer: provider.ID()}))(t)
	defer func() { _ = session.Close() }()
	for tool, odd := range oddResults {
		_, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: tool})
		wantError(t, err, odd.reason)
	}
}

func TestNoResultCrashesAProvider(t *testing.T) {
	w := newWorld(t)
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if answer := answerOddly(body); answer != nil {
			w.Header().Set("Content-Type", "application/json")
			_, _ = w.Write(answer)
		} else {
			w.WriteHeader(http.StatusAccepted)
		}
	}))
	t.Cleanup(backend.Close)
	w.provider(`  - {type: mcp, name: absent, target_url: "` + backend.URL + `"}`)
	c := w.client(user("u-1", "finance"))
	session := must(c.Session(t.Context(), c.call(policy.Service{Type: "mcp", Name: "absent"})))(t)
	defer func() { _ = session.Close() }()
	for tool := range oddResults {
		_, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: tool})
		wantError(t, err, "its node's log says why")
	}
	check(t, c.works())
}

// The catalog needs no grant, so what it takes in must be small.
func TestAPeerWithoutGrantsCannotFillANodesMemory(t *testing.T) {
	w := newWorld(t)
	at := w.provider("").info().Addresses
	c := w.client(user("guest"))
	const notice = `{"jsonrpc":"2.0","method":"notifications/roots/list_changed"}`
	for what, data := range map[string][]byte{
		"the start of a large message": binary.AppendUvarint(nil, wire.MaxCatalogBytes+1),
		"a flood of notifications":     bytes.Repeat(append([]byte{byte(len(notice))}, notice...), 1000),
	} {
		stream := must(c.hello(at, wire.ProtocolMCP, c.token, policy.Catalog()))(t)
		_, _ = stream.Write(data) // It may end sooner.
		if _, err := io.Copy(io.Discard, stream); os.IsTimeout(err) {
			t.Errorf("the stream stayed open after %s", what)
		}
	}
	stream := must(c.stream(at, wire.ProtocolHTTP))(t)
	_, _ = fmt.Fprintf(stream, "POST /system/sam.catalog HTTP/1.1\r\nHost: x\r\nX-Sam-Biscuit: %s\r\nContent-Type: application/json\r\n"+
		"Accept: application/json, text/event-stream\r\nContent-Length: %d\r\n\r\n%s",
		base64.StdEncoding.EncodeToString(c.token), wire.MaxCatalogBytes+1, strings.Repeat(" ", wire.MaxCatalogBytes+1))
	if status, _ := bufio.NewReader(stream).ReadString('\n'); !strings.Contains(status, "413") {
		t.Errorf("a large body got %q", status)
	}
}
