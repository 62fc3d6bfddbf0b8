package node_test

import (
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/bridge/internal/issuertest"
	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

// serverScript is a line for sh that runs this test binary as an MCP server.
func serverScript(t *testing.T) string {
	return fmt.Sprintf("%s=yes GORACE=atexit_sleep_ms=0 '%s'", asBackend, must(os.Executable())(t))
}

func TestAKilledNodesServerEndsWithAllThatItStarted(t *testing.T) {
	t.Parallel()
	issuer := issuertest.Start(t, httptest.NewServer)
	hub := trustmesh(t, []string{"SAM_OIDC_ISSUER=" + issuer.URL, "SAM_OIDC_ID=" + issuertest.ClientID},
		"hub", "--listen", loopback, "--bind-address", "127.0.0.1:0",
		"--policy-file", writeFile(t, "policies.yaml", policies))
	hubURL := strings.Fields(hub.Line("ready"))[1]
	run := func(group string, more ...string) *proctest.Process {
		dir := t.TempDir()
		login := issuer.JWT(group, jwt.MapClaims{"groups": []string{group}})
		trustmesh(t, nil, "node", "join", hubURL, "--state-dir", dir, "--jwt", login).Output()
		args := []string{"node", "run", "--state-dir", dir, "--listen", loopback, "--bind-address", "127.0.0.1:0"}
		return trustmesh(t, []string{"TRUSTMESH_NODE_API_TOKEN=" + apiToken}, append(args, more...)...)
	}
	// The command is itself a stray, which the end of its input does not stop. Its child answers the calls.
	strays := proctest.NewStrays(t)
	script := "exec 3<&0; " + serverScript(t) + " <&3 & " + strays.Stay()
	file := fmt.Sprintf("version: v1alpha1\nservices: [{type: mcp, name: shell, command: [sh, -c, %q]}]\n", script)
	provider := run("data-nodes", "--config", writeFile(t, "node.yaml", file))
	provider.Line("ready")
	local := localSession(t, strings.Fields(run("finance").Line("ready"))[2]+"/mcp")
	eventually(t, "a call", func() error {
		arguments := map[string]string{"service": "mcp://shell", "tool": "whoami"}
		return callTool(t.Context(), local, "call_remote_tool", arguments, new(seen))
	})
	strays.AwaitStarted(4)
	provider.Kill()
	strays.AwaitGone(4)
}

func TestAStoppingNodeClosesInputThenTerminatesThenKills(t *testing.T) {
	w := newWorld(t)
	strays := proctest.NewStrays(t)
	notes := filepath.Join(t.TempDir(), "notes")
	script := fmt.Sprintf(`%s; trap 'echo terminated >>"$0"' TERM; %s; echo closed >>"$0"; `+
		`for _ in $(seq 600); do sleep 0.1; done; echo survived >>"$0"`, strays.Leave(), serverScript(t))
	p := w.provider("", func(c *node.Config) { c.File.Services[2].Command = []string{"sh", "-c", script, notes} })
	c := w.client(user("u-1", "finance"))
	must(c.whoami(c.call(shell)))(t)
	check(t, p.Close())
	strays.AwaitGone(3)
	if got := string(must(os.ReadFile(notes))(t)); got != "closed\nterminated\n" {
		t.Errorf("the command noted %q", got)
	}
}
