package node_test

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

const (
	asBackend = "NODE_TEST_BACKEND"
	apiToken  = "local-secret"
	loopback  = "/ip4/127.0.0.1/tcp/0"
	patience  = 30 * time.Second

	policies = `version: v1alpha1
roles:
  analyst:
    allowed_targets: ["group:data-nodes"]
    allowed_services: ["mcp://warehouse", "mcp://shell", "mcp://absent", "inference://*"]
  auditor:
    allowed_services: ["mcp://warehouse"]
  elsewhere:
    allowed_targets: ["group:other-nodes"]
    allowed_services: ["*"]
bindings:
  - {group: finance, role: analyst}
  - {group: audit, role: auditor}
  - {group: sales, role: elsewhere}
`
)

var (
	warehouse = policy.Service{Type: "mcp", Name: "warehouse"}
	shell     = policy.Service{Type: "mcp", Name: "shell"}
	llm       = policy.Service{Type: "inference", Name: "llm"}
)

// TestMain doubles as an MCP server on standard input and output.
func TestMain(m *testing.M) {
	if os.Getenv(asBackend) != "" {
		_ = new(backends).mcpServer().Run(context.Background(), new(mcp.StdioTransport))
		return
	}
	_ = flag.Set("test.parallel", "4") // These tests mostly wait.
	goleak.VerifyTestMain(m)
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(tb testing.TB) T {
		tb.Helper()
		check(tb, err)
		return value
	}
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func eventually(t *testing.T, what string, try func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		if err := try(); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("%s: %v", what, err)
		}
	}
}

func await[T any](t *testing.T, what string, c <-chan T) T {
	t.Helper()
	select {
	case value := <-c:
		return value
	case <-time.After(patience):
		t.Fatalf("waited in vain for %s", what)
		panic("unreachable")
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func writeFile(t *testing.T, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// seen is what a backend learnt of a call.
type seen struct {
	Header http.Header    `json:"header"`
	Meta   map[string]any `json:"meta"`
	URI    string         `json:"uri"`
	Body   string         `json:"body"`
	Env    []string       `json:"env"`
	PID    int            `json:"pid"`
}

// backends are an MCP server and an inference endpoint, each with a URL.
type backends struct {
	url      string
	requests atomic.Int32
	// A call that hangs sends to began, and to ended once it is cancelled.
	began, ended chan struct{}
	// The reply of /v1/stream has a chunk for each of these.
	chunks   chan string
	testOver <-chan struct{}
}

func startBackends(t *testing.T) *backends {
	b := &backends{began: make(chan struct{}, 8), ended: make(chan struct{}, 8), chunks: make(chan string), testOver: t.Context().Done()}
	server, mux := b.mcpServer(), http.NewServeMux()
	mux.Handle("/mcp", mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, nil))
	mux.HandleFunc("/v1/stream", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "text/event-stream")
		for chunk := "first"; chunk != ""; {
			_, _ = fmt.Fprintln(w, chunk)
			_ = http.NewResponseController(w).Flush()
			select {
			case chunk = <-b.chunks:
			case <-r.Context().Done():
				b.ended <- struct{}{}
				return
			}
		}
	})
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_ = json.NewEncoder(w).Encode(seen{Header: r.Header, URI: r.RequestURI, Body: string(body)})
	})
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		b.requests.Add(1)
		mux.ServeHTTP(w, r)
	}))
	t.Cleanup(func() {
		for session := range server.Sessions() {
			_ = session.Close()
		}
		web.Close()
	})
	b.url = web.URL
	return b
}

func (b *backends) mcpServer() *mcp.Server {
	server := mcp.NewServer(&mcp.Implementation{Name: "backend"}, nil)
	add := func(name string, do func(context.Context, *mcp.CallToolRequest) seen) {
		server.AddTool(&mcp.Tool{Name: name, InputSchema: json.RawMessage(`{"type":"object"}`)}, func(ctx context.Context, r *mcp.CallToolRequest) (*mcp.CallToolResult, error) {
			text, err := json.Marshal(do(ctx, r))
			return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: string(text)}}}, err
		})
	}
	add("whoami", func(_ context.Context, r *mcp.CallToolRequest) seen {
		s := seen{Meta: r.Params.Meta, Body: string(r.Params.Arguments), PID: os.Getpid()}
		if r.Extra != nil {
			s.Header = r.Extra.Header
		} else {
			s.Env = os.Environ()
		}
		return s
	})
	add("hang", func(ctx context.Context, r *mcp.CallToolRequest) seen {
		if token := r.Params.GetProgressToken(); token != nil {
			_ = r.Session.NotifyProgress(ctx, &mcp.ProgressNotificationParams{ProgressToken: token, Message: "working"})
		}
		b.began <- struct{}{}
		select {
		case <-ctx.Done():
			b.ended <- struct{}{}
		case <-b.testOver:
		}
		return seen{}
	})
	add("exit", func(context.Context, *mcp.CallToolRequest) seen { os.Exit(3); return seen{} })
	server.AddResource(&mcp.Resource{URI: "test:me", Name: "me"}, func(_ context.Context, r *mcp.ReadResourceRequest) (*mcp.ReadResourceResult, error) {
		return &mcp.ReadResourceResult{
			Cacheable: mcp.Cacheable{TTLMs: 60_000}, Contents: []*mcp.ResourceContents{{URI: "test:me", Text: seen{Meta: r.Params.Meta}.told("user")}},
		}, nil
	})
	return server
}

func (s seen) told(field string) string {
	caller, _ := s.Meta["trustmesh/caller"].(map[string]any)
	return fmt.Sprint(caller[field])
}

// file returns a node's file with the three services, and more.
func (b *backends) file(t *testing.T, more string) string {
	return fmt.Sprintf(`version: v1alpha1
services:
  - {type: mcp, name: warehouse, description: Stock, target_url: "%s/mcp"}
  - {type: inference, name: llm, target_url: "%[1]s/v1"}
  - {type: mcp, name: shell, command: [%q], env: {%s: "yes", GORACE: atexit_sleep_ms=0}}
%s`, b.url, must(os.Executable())(t), asBackend, more)
}

// world is a hub in this process, with a clock that can be put forward.
type world struct {
	*testing.T
	*backends
	config    hub.Config
	hub       atomic.Pointer[hub.Hub]
	ahead     atomic.Int64
	addresses []string // The hub keeps them when it restarts.
}

func newWorld(t *testing.T, change ...func(*hub.Config)) *world {
	t.Parallel()
	return startWorld(t, change...)
}

func startWorld(t *testing.T, change ...func(*hub.Config)) *world {
	w := &world{T: t, backends: startBackends(t)}
	_, port, _ := net.SplitHostPort(proctest.FreeAddress(t))
	w.config = hub.Config{
		KeysDB: filepath.Join(t.TempDir(), "keys.db"), Key: bytes.Repeat([]byte{7}, ed25519.SeedSize),
		PolicyFile: writeFile(t, "policies.yaml", policies), Listen: []string{"/ip4/127.0.0.1/tcp/" + port}, Now: w.now,
	}
	for _, f := range change {
		f(&w.config)
	}
	w.startHub()
	w.addresses = w.Hub().Addresses()
	return w
}

func (w *world) now() time.Time { return time.Now().Add(time.Duration(w.ahead.Load())) }

func (w *world) Hub() *hub.Hub { return w.hub.Load() }

func (w *world) startHub() {
	h := must(hub.Start(w.Context(), w.config))(w)
	w.hub.Store(h)
	w.Cleanup(func() { check(w, h.Close()) })
}

func user(name string, groups ...string) policy.Identity {
	return policy.Identity{Subject: name, Issuer: "https://idp.test", Groups: groups, AuthTime: time.Now().Add(-time.Hour)}
}

// source enrols a node straight from the hub.
type source struct {
	w      *world
	id     policy.Identity
	broken atomic.Bool
	tokens atomic.Int32
}

func (s *source) Enrol(ctx context.Context, peerID string) (node.Credential, error) {
	if s.broken.Load() {
		return node.Credential{}, fmt.Errorf("the source is down")
	}
	minted, err := s.w.Hub().Mint(ctx, policy.MintRequest{Identity: s.id, Peer: peerID, Expires: s.w.now().Add(24 * time.Hour)})
	s.tokens.Add(1)
	return node.Credential{Token: minted.Token, Expires: minted.Expires, HubAddresses: s.w.addresses}, err
}

// provider is a node that offers the backends.
type provider struct {
	*node.Node
	source *source
	config node.Config
}

func (w *world) provider(rules string, change ...func(*node.Config)) *provider {
	p := &provider{source: &source{w: w, id: user("operator", "data-nodes")}}
	p.config = node.Config{
		Dir: w.TempDir(), Source: p.source, File: *must(policy.ParseNodeConfig("node.yaml", w.file(w.T, rules)))(w),
		Listen: []string{loopback}, BindAddress: "127.0.0.1:0", APIToken: apiToken, Now: w.now,
	}
	for _, f := range change {
		f(&p.config)
	}
	p.start()
	return p
}

func (p *provider) start() {
	w := p.source.w
	n := must(node.Start(w.Context(), p.config))(w)
	p.Node = n
	w.Cleanup(func() { check(w, n.Close()) })
}

type meshInfo struct {
	Addresses []string `json:"addresses"`
	Connected bool     `json:"hub_connected"`
	Version   int64    `json:"snapshot_version"`
}

func (p *provider) info() (info meshInfo) {
	w := p.source.w
	session := localSession(w.T, p.URL()+"/mcp")
	defer func() { _ = session.Close() }()
	check(w, callTool(w.Context(), session, "get_mesh_info", nil, &info))
	return info
}

// client is the calling side alone, with a token that lasts an hour.
type client struct {
	*p2p.Peer
	w     *world
	token []byte
}

func (w *world) client(id policy.Identity) *client {
	p := must(p2p.Start(p2p.Config{Now: w.now}))(w)
	w.Cleanup(func() { check(w, p.Close()) })
	check(w, p.SetHub(w.addresses))
	c := &client{Peer: p, w: w}
	c.token = c.mint(id, nil)
	return c
}

func (c *client) mint(id policy.Identity, task *policy.Task) []byte {
	return must(c.w.Hub().Mint(c.w.Context(), policy.MintRequest{Identity: id, Peer: c.ID(), Expires: c.w.now().Add(time.Hour), Task: task}))(c.w).Token
}

func (c *client) call(s policy.Service) p2p.Call { return p2p.Call{Token: c.token, Service: s} }

func (c *client) whoami(call p2p.Call) (s seen, _ error) {
	session, err := c.Session(c.w.Context(), call)
	if err != nil {
		return s, err
	}
	defer func() { _ = session.Close() }()
	return s, callTool(c.w.Context(), session, "whoami", nil, &s)
}

func (c *client) works() error {
	_, err := c.whoami(c.call(warehouse))
	return err
}

func callTool[T any](ctx context.Context, session *mcp.ClientSession, name string, arguments any, out *T) error {
	result, err := session.CallTool(ctx, &mcp.CallToolParams{Name: name, Arguments: arguments})
	if err != nil {
		return err
	}
	text := result.Content[0].(*mcp.TextContent).Text
	if result.IsError {
		return fmt.Errorf("the tool failed: %s", text)
	}
	return json.Unmarshal([]byte(text), out)
}

// stream goes straight to a provider, with none of the calling side's checks.
func (c *client) stream(addresses []string, proto protocol.ID) (network.Stream, error) {
	to := must(peer.AddrInfosFromP2pAddrs(must(p2p.ParseAddresses(addresses))(c.w)...))(c.w)[0]
	if err := c.Host.Connect(network.WithForceDirectDial(c.w.Context(), "test"), to); err != nil {
		return nil, err
	}
	stream, err := c.Host.NewStream(c.w.Context(), to.ID, proto)
	if err != nil {
		return nil, err
	}
	c.w.Cleanup(func() { _ = stream.Reset() })
	return stream, stream.SetDeadline(time.Now().Add(patience))
}

func (c *client) hello(addresses []string, proto protocol.ID, token []byte, s policy.Service) (network.Stream, error) {
	var answer wire.AuthResponse
	stream, err := c.stream(addresses, proto)
	if err == nil {
		err = cmp.Or(wire.Write(stream, &wire.AuthFrame{Biscuit: token, Service: s.String()}), wire.Read(stream, &answer))
	}
	if err == nil && !answer.Success {
		err = fmt.Errorf("%s (and %d bytes of token)", answer.Error, len(answer.Biscuit))
	}
	return stream, err
}

func (c *client) rawHTTP(addresses []string, token []byte, path string) (*http.Response, error) {
	stream, err := c.stream(addresses, wire.ProtocolHTTP)
	if err != nil {
		return nil, err
	}
	if _, err := fmt.Fprintf(stream, "GET %s HTTP/1.1\r\nHost: x\r\nX-Sam-Biscuit: %s\r\n\r\n", path, base64.StdEncoding.EncodeToString(token)); err != nil {
		return nil, err
	}
	return http.ReadResponse(bufio.NewReader(stream), nil)
}

func (c *client) get(addresses []string, token []byte, path string) (int, string) {
	return drain(c.w.T)(c.rawHTTP(addresses, token, path)) //nolint:bodyclose // drain does.
}

func drain(t *testing.T) func(*http.Response, error) (int, string) {
	return func(response *http.Response, err error) (int, string) {
		t.Helper()
		check(t, err)
		defer func() { _ = response.Body.Close() }()
		return response.StatusCode, string(must(io.ReadAll(response.Body))(t))
	}
}

type bearer string

func (b bearer) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("Authorization", "Bearer "+string(b))
	return (&http.Transport{DisableKeepAlives: true}).RoundTrip(r)
}

func (b bearer) do(t *testing.T, method, url string) (int, string) {
	t.Helper()
	return drain(t)(b.RoundTrip(must(http.NewRequestWithContext(t.Context(), method, url, nil))(t))) //nolint:bodyclose // drain does.
}

// localSession is the official client, as a program beside a node would use it.
func localSession(t *testing.T, url string) *mcp.ClientSession {
	t.Helper()
	transport := &mcp.StreamableClientTransport{Endpoint: url, HTTPClient: &http.Client{Transport: bearer(apiToken)}}
	session := must(mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).Connect(t.Context(), transport, nil))(t)
	t.Cleanup(func() { _ = session.Close() })
	return session
}

// openStream starts an inference reply, and reads its first chunk.
func openStream(t *testing.T, via http.RoundTripper, url string) *bufio.Reader {
	t.Helper()
	response, err := via.RoundTrip(must(http.NewRequestWithContext(t.Context(), http.MethodPost, url, strings.NewReader(`{"stream":true}`)))(t))
	check(t, err)
	t.Cleanup(func() { _ = response.Body.Close() })
	lines := bufio.NewReader(response.Body)
	if line, err := lines.ReadString('\n'); line != "first\n" {
		t.Fatalf("the reply began %d %q, %v", response.StatusCode, line, err)
	}
	return lines
}

// readChunks has the backend write each chunk only once the one before has arrived.
func (b *backends) readChunks(t *testing.T, lines *bufio.Reader) {
	t.Helper()
	for _, chunk := range []string{"second", "third"} {
		b.chunks <- chunk
		if line, err := lines.ReadString('\n'); line != chunk+"\n" {
			t.Fatalf("got %q, %v; want %s", line, err, chunk)
		}
	}
	b.chunks <- ""
	if rest, err := io.ReadAll(lines); len(rest) > 0 || err != nil {
		t.Errorf("the reply ended with %q, %v", rest, err)
	}
}
