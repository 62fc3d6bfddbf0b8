package node_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/bridge/policy"
)

func TestBackendsLearnTheVerifiedCaller(t *testing.T) {
	w := newWorld(t)
	w.provider("")
	c := w.client(user("u-1", "finance"))
	forged := mcp.Meta{"trustmesh/caller": map[string]any{"user": "root"}, "Trustmesh/Caller": 1, "truſtmesh/caller": 1, "kept": "yes"}
	for _, name := range []string{"ann\r\nX: é", "bo"} { // One peer, and a token for each call.
		token := c.mint(user(name, "finance"), &policy.Task{ID: "t-1", Actors: []string{"planner", "billing"}})
		for _, service := range []policy.Service{warehouse, shell} {
			session := must(c.Session(t.Context(), p2p.Call{Token: token, Service: service}))(t)
			result := must(session.CallTool(t.Context(), &mcp.CallToolParams{Name: "whoami", Meta: forged, Arguments: json.RawMessage(`{"n":9007199254740993}`)}))(t)
			var s seen
			check(t, json.Unmarshal([]byte(result.Content[0].(*mcp.TextContent).Text), &s))
			if s.told("user") != name || s.told("task") != "t-1" || s.told("actors") != "[planner billing]" || s.told("peer") != c.ID() || len(s.Meta) != 2 || s.Meta["kept"] != "yes" {
				t.Errorf("%s saw the _meta %v", service, s.Meta)
			}
			if s.Body != `{"n":9007199254740993}` {
				t.Errorf("%s saw the arguments %s", service, s.Body)
			}
			if want := map[string]string{"bo": "bo", "ann\r\nX: é": "ann%0D%0AX:%20%C3%A9"}[name]; service == warehouse && s.Header.Get("X-Trustmesh-User") != want {
				t.Errorf("%s saw the headers %v", service, s.Header)
			}
			if got := must(session.ReadResource(t.Context(), &mcp.ReadResourceParams{URI: "test:me"}))(t).Contents[0].Text; got != name {
				t.Errorf("%q read the resource of %q from %s", name, got, service)
			}
			_, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: "nothing"})
			wantError(t, err, `unknown tool "nothing"`)
			check(t, session.Close())
		}
	}
}

func TestInferenceGetsTheCallerAndNoToken(t *testing.T) {
	w := newWorld(t)
	w.provider("", func(c *node.Config) {
		c.File.Services[1].TargetURL = strings.Replace(w.url, "//", "//svc:pw@", 1) + "/v1/?key=k"
	})
	c := w.client(user("u-1", "finance"))
	request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, "http://any/a%2Fb?q=1&key=mine", strings.NewReader("prompt")))(t)
	request.Header = http.Header{"X-Trustmesh-User": {"root"}, "X_trustmesh_user": {"root"}, "X-Trustmesh-Scopes": {"*"}, "Connection": {"X-Trustmesh-User"}}
	_, body := drain(t)(c.Transport(c.call(llm)).RoundTrip(request)) //nolint:bodyclose // drain does.
	var s seen
	check(t, json.Unmarshal([]byte(body), &s))
	if s.URI != "/v1/a%2Fb?key=k&q=1" || s.Body != "prompt" || s.Header.Get("X-Trustmesh-User") != "u-1" || s.Header.Get("Authorization") != "Basic c3ZjOnB3" ||
		strings.Contains(body, "root") || strings.Contains(body, "Scopes") || strings.Contains(body, "Biscuit") {
		t.Errorf("the backend saw %s", body)
	}
}

func TestProgressAndCancellationPassThrough(t *testing.T) {
	w := newWorld(t)
	w.provider("")
	c := w.client(user("u-1", "finance"))
	reports := make(chan *mcp.ProgressNotificationParams, 1)
	client := mcp.NewClient(&mcp.Implementation{Name: "test"}, &mcp.ClientOptions{
		ProgressNotificationHandler: func(_ context.Context, r *mcp.ProgressNotificationClientRequest) { reports <- r.Params },
	})
	session := must(client.Connect(t.Context(), &mcp.StreamableClientTransport{Endpoint: "http://any/", HTTPClient: &http.Client{Transport: c.Transport(c.call(warehouse))}}, nil))(t)
	defer func() { _ = session.Close() }()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() {
		_, _ = session.CallTool(ctx, &mcp.CallToolParams{Name: "hang", Meta: mcp.Meta{"progressToken": "mine"}})
	}()
	if report := await(t, "progress", reports); report.ProgressToken != "mine" || report.Message != "working" {
		t.Errorf("got %+v", report)
	}
	cancel()
	await(t, "the backend's call to be cancelled", w.ended)
}

func TestACommandIsStartedAgain(t *testing.T) {
	w := newWorld(t)
	w.provider("")
	c := w.client(user("u-1", "finance"))
	before := must(c.whoami(c.call(shell)))(t)
	session := must(c.Session(t.Context(), c.call(shell)))(t)
	defer func() { _ = session.Close() }()
	wantError(t, callTool(t.Context(), session, "exit", nil, new(seen)), "backend does not answer")
	eventually(t, "a new process", func() error {
		after, err := c.whoami(c.call(shell))
		if err == nil && after.PID == before.PID {
			t.Fatal("the old process answered")
		}
		return err
	})
}

func TestADeadBackendShowsNoAddress(t *testing.T) {
	w := newWorld(t)
	p := w.provider("", func(c *node.Config) {
		c.File.Services[0].TargetURL = w.url + "/not-mcp?secret=1"
		c.File.Services[2].Command = append(c.File.Services[2].Command, "-test.list=^$") // It exits at once.
		c.File.Services[2].Env = map[string]string{"GORACE": "atexit_sleep_ms=0"}
	})
	c := w.client(user("u-1", "finance"))
	for _, service := range []policy.Service{warehouse, shell} {
		_, err := c.whoami(p2p.Call{Token: c.token, Service: service, Peer: p.ID()})
		if !errors.Is(err, p2p.ErrUnavailable) || !strings.Contains(err.Error(), "backend does not answer") || strings.Contains(err.Error(), "127.0.0.1") {
			t.Errorf("%s: %v", service, err)
		}
	}
}

func TestEachWayToANode(t *testing.T) {
	for name, listen := range map[string][]string{"QUIC": {"/ip4/127.0.0.1/udp/0/quic-v1"}, "TCP": {loopback}, "relay": nil} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			p := w.provider("", func(c *node.Config) { c.Listen = listen })
			c := w.client(user("u-1", "finance"))
			check(t, c.works())
			w.readChunks(t, openStream(t, c.Transport(c.call(llm)), "http://any/stream"))
			big := strings.Repeat("x", 1<<20)                                                                                                                                // Past what libp2p relays by default.
			if status, body := drain(t)((&http.Client{Transport: c.Transport(c.call(llm))}).Post("http://any/", "", strings.NewReader(big))); !strings.Contains(body, big) { //nolint:bodyclose // drain does.
				t.Errorf("got %d and %d bytes", status, len(body))
			}
			via := c.Host.Network().ConnsToPeer(must(p2p.ParseID(p.ID()))(t))[0].RemoteMultiaddr().String()
			if strings.Contains(via, "p2p-circuit") != (name == "relay") || strings.Contains(via, "quic") != (name == "QUIC") {
				t.Errorf("the call went by %s", via)
			}
		})
	}
}

func TestSixtyFourCallersAtOnce(t *testing.T) {
	w := newWorld(t)
	w.provider("")
	c := w.client(user("u-1", "finance"))
	var callers sync.WaitGroup
	start := make(chan struct{})
	for i := range 64 {
		name := fmt.Sprint("u-", i)
		call := p2p.Call{Token: c.mint(user(name, "finance"), nil), Service: []policy.Service{warehouse, shell}[i%2]}
		callers.Go(func() {
			<-start
			if s, err := c.whoami(call); err != nil || s.told("user") != name {
				t.Errorf("%s was taken for %s: %v", name, s.told("user"), err)
			}
		})
	}
	close(start)
	callers.Wait()
}

func TestAProviderIsVerifiedBeforeAnyPayload(t *testing.T) {
	w := newWorld(t, func(c *hub.Config) {
		c.PolicyFile = writeFile(t, "p.yaml", strings.Replace(policies, "roles:\n", "roles:\n  host: {provided_services: [\"mcp://shell\"]}\n", 1)+"  - {group: data-nodes, role: host}\n")
	})
	w.provider("")
	c := w.client(user("u-1", "finance"))
	_, err := c.Transport(c.call(llm)).RoundTrip(must(http.NewRequestWithContext(t.Context(), http.MethodPost, "http://any/", strings.NewReader("secret")))(t)) //nolint:bodyclose // There is none.
	wantError(t, err, "provided_services do not cover inference://llm")
	if !errors.Is(err, p2p.ErrUntrusted) || p2p.HTTPStatus(err) != http.StatusBadGateway || w.requests.Load() != 0 {
		t.Errorf("%v, after %d requests", err, w.requests.Load())
	}
	neighbour := w.provider("", func(c *node.Config) { c.File = policy.NodeConfig{} })
	if _, body := bearer(apiToken).do(t, http.MethodGet, neighbour.URL()+"/sam/service/discover?type=mcp"); !strings.Contains(body, "shell") || strings.Contains(body, "warehouse") {
		t.Errorf("discovered %s", body)
	}
}

func TestACallGoesToAProviderThatAdmitsIt(t *testing.T) {
	w := newWorld(t)
	c := w.client(user("u-1", "finance"))
	if err := c.works(); !errors.Is(err, p2p.ErrNotFound) {
		t.Errorf("with no provider: %v", err)
	}
	check(t, w.provider("").Close())
	w.provider(`attenuation: {rules: ['deny if user("u-1");']}`)
	if err := c.works(); !errors.Is(err, policy.ErrDenied) {
		t.Errorf("with one provider gone and one that denies: %v", err)
	}
	w.provider("")
	check(t, c.works())
}

func TestLocalRoutes(t *testing.T) {
	w := newWorld(t)
	p := w.provider("")
	n := w.provider("", func(c *node.Config) { c.File, c.Source = policy.NodeConfig{}, &source{w: w, id: user("u-1", "audit")} })
	for _, c := range []struct {
		token  bearer
		path   string
		status int
		text   string
	}{
		{"", "/healthz", 200, "ok"},
		{"", "/mcp", 401, "API token"},
		{"wrong", "/sam/service/discover?type=mcp", 401, "API token"},
		{"wrong", "/sam/any/mcp/warehouse/", 401, "API token"},
		{apiToken, "/sam/service/discover", 400, "give a type"},
		{apiToken, "/sam/service/discover?type=mcp&name=none", 200, "[]"},
		{apiToken, "/sam/service/discover?type=inference", 200, n.URL() + "/sam/" + p.ID() + "/inference/llm/"},
		{apiToken, "/sam/any/inference/llm/models", 403, "no grant covers"},
		{apiToken, "/sam/any/inference/llm/%2e%2e/admin", 400, ".."},
		{apiToken, "/sam/any/inference", 400, "{name}"},
		{apiToken, "/sam/nobody/inference/llm/", 404, "not a peer id"},
		{apiToken, "/sam/" + n.ID() + "/inference/llm/", 404, "cannot call itself"},
	} {
		if status, body := c.token.do(t, http.MethodGet, n.URL()+c.path); status != c.status || !strings.Contains(body, c.text) {
			t.Errorf("%s: %d %s", c.path, status, body)
		}
	}
	if w.requests.Load() != 0 {
		t.Error("a backend was asked")
	}
	var names []string
	for tool, err := range localSession(t, n.URL()+"/mcp").Tools(t.Context(), nil) {
		names = append(names, must(tool, err)(t).Name)
	}
	if want := []string{"call_remote_tool", "discover_remote_services", "get_mesh_info", "list_local_services", "list_remote_tools"}; !slices.Equal(names, want) {
		t.Errorf("the tools are %v", names)
	}
}
