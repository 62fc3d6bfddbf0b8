package node_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/bridge/internal/issuertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

func trustmesh(t *testing.T, env []string, args ...string) *proctest.Process {
	return proctest.Start(t, proctest.Command{Path: proctest.Trustmesh(t), Args: args, Dir: t.TempDir(), Env: env})
}

// joinByBrowser plays the browser: it follows the printed URL and its redirect.
func joinByBrowser(t *testing.T, dir, hubURL string) string {
	join := trustmesh(t, nil, "node", "join", hubURL, "--state-dir", dir, "--no-browser")
	join.AwaitLog("code_challenge=")
	browser := http.Client{Transport: bearer("")}
	if status, body := drain(t)(browser.Get(regexp.MustCompile(`http://\S+`).FindString(join.Stderr()))); status != http.StatusOK { //nolint:bodyclose // drain does.
		t.Fatalf("the browser ended at %d %s", status, body)
	}
	return strings.TrimSpace(join.Output())
}

func TestAHubAndTwoNodesAsProcesses(t *testing.T) {
	t.Parallel()
	const admin = bearer("admin-secret")
	b, issuer := startBackends(t), issuertest.Start(t, httptest.NewServer)
	hub := trustmesh(t, []string{"SAM_OIDC_ISSUER=" + issuer.URL, "SAM_OIDC_ID=" + issuertest.ClientID, "SAM_HUB_KEY=" + strings.Repeat("ab", 32)},
		"hub", "--listen", loopback+",/ip4/127.0.0.1/udp/0/quic-v1", "--bind-address", "127.0.0.1:0", "--admin-token", string(admin),
		"--policy-file", writeFile(t, "policies.yaml", policies))
	hubURL := strings.Fields(hub.Line("ready"))[1]

	providerDir, callerDir, login := t.TempDir(), t.TempDir(), issuer.JWT("operator", jwt.MapClaims{"groups": []string{"data-nodes"}})
	providerID := strings.TrimSpace(trustmesh(t, nil, "node", "join", hubURL, "--state-dir", providerDir, "--jwt", login).Output())
	callerID := joinByBrowser(t, callerDir, hubURL)
	run := func(dir string, more ...string) (*proctest.Process, string) {
		p := trustmesh(t, []string{"TRUSTMESH_NODE_API_TOKEN=" + apiToken, "NOT_FOR_COMMANDS=1"},
			append([]string{"node", "run", "--state-dir", dir, "--listen", loopback, "--bind-address", "127.0.0.1:0"}, more...)...)
		return p, strings.Fields(p.Line("ready"))[2]
	}
	file := writeFile(t, "node.yaml", b.file(t, ""))
	provider, _ := run(providerDir, "--config", file)
	caller, url := run(callerDir)

	local := localSession(t, url+"/mcp")
	var found struct{ Providers []map[string]string }
	check(t, callTool(t.Context(), local, "discover_remote_services", map[string]string{"type": "mcp", "name": "warehouse"}, &found))
	if len(found.Providers) != 1 || found.Providers[0]["peer_id"] != providerID || found.Providers[0]["srv_description"] != "Stock" {
		t.Fatalf("found %v", found)
	}
	isWhoami := func(tool *mcp.Tool) bool { return tool.Name == "whoami" }
	var listed mcp.ListToolsResult
	if check(t, callTool(t.Context(), local, "list_remote_tools", map[string]string{"service": "shell"}, &listed)); !slices.ContainsFunc(listed.Tools, isWhoami) {
		t.Errorf("listed %v", listed.Tools)
	}
	var s seen
	whoami := func() error {
		return callTool(t.Context(), local, "call_remote_tool", json.RawMessage(`{"service":"mcp://shell","tool":"whoami","arguments":{"n":9007199254740993}}`), &s)
	}
	check(t, whoami())
	if env := strings.Join(s.Env, " "); s.told("user") != "browser" || s.Body != `{"n":9007199254740993}` ||
		!strings.Contains(env, "PATH=") || strings.Contains(env, "NOT_FOR_COMMANDS") || strings.Contains(env, apiToken) {
		t.Errorf("the command saw %v and %s, with %d variables", s.Meta, s.Body, len(s.Env))
	}

	remote := localSession(t, found.Providers[0]["local_proxy_url"])
	if tools := must(remote.ListTools(t.Context(), nil))(t).Tools; !slices.ContainsFunc(tools, isWhoami) {
		t.Errorf("listed %v", tools)
	}
	if check(t, callTool(t.Context(), remote, "whoami", nil, &s)); s.Header.Get("X-Trustmesh-User") != "browser" {
		t.Errorf("the server saw %v", s.Header)
	}
	inference := url + "/sam/" + providerID + "/inference/llm/"
	b.readChunks(t, openStream(t, bearer(apiToken), inference+"stream"))
	if status, body := bearer(apiToken).do(t, http.MethodGet, inference+"models"); status != http.StatusOK || strings.Contains(body, apiToken) {
		t.Errorf("the local token must stay local: %d %s", status, body)
	}

	ban := func(method string) {
		if status, body := admin.do(t, method, hubURL+"/admin/ban?peer="+callerID); status != http.StatusOK {
			t.Fatalf("%s /admin/ban: %d %s", method, status, body)
		}
	}
	open, started := openStream(t, bearer(apiToken), inference+"stream"), time.Now()
	ban(http.MethodPost)
	if _, err := io.Copy(io.Discard, open); err == nil {
		t.Error("the banned peer's reply ended as if it were whole")
	}
	t.Logf("the stream was cut %s after the ban was sent", time.Since(started))
	provider.Kill()
	provider, _ = run(providerDir, "--config", file)
	wantError(t, whoami(), "")
	ban(http.MethodDelete)
	eventually(t, "a call after the lifting", whoami)

	eventually(t, "a direct connection", func() error { // One through the relay would end with the hub.
		var info struct {
			Size int `json:"dht_size"`
		}
		err := errors.Join(whoami(), callTool(t.Context(), local, "get_mesh_info", nil, &info))
		if info.Size < 2 {
			return fmt.Errorf("the DHT has %d peers", info.Size)
		}
		return err
	})
	hub.Signal(syscall.SIGTERM)
	hub.Output()
	eventually(t, "a call without the hub", whoami)

	for _, p := range []*proctest.Process{caller, provider} {
		p.Signal(syscall.SIGTERM)
		p.Output()
	}
	for _, secret := range []string{login, string(admin), apiToken, "abababab"} {
		if strings.Contains(hub.Stderr()+provider.Stderr()+caller.Stderr(), secret) {
			t.Errorf("a log holds %.12s", secret)
		}
	}
}
