// Package signin_test has Chromium sign in at npm's oidc-provider, through real
// gateway processes. The broker, the IAM service and the agents run in the test.
package signin_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"
	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/browsertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	clientSecret = "not-for-the-log"

	meshFile = `version: 1
namespace: test/signin
broker: {url: %q}
agent: {drain_seconds: 1}
oidc: {issuer: %q, client_id: mesh, client_secret: ` + clientSecret + `}
frontend_redirect_url: /healthz
authorization_service:
  type: default_rbac
  role_to_scope_definitions_path: %q
  user_to_role_assignments_path: %q
  idp_claims_config: {claim_key: groups, mappings: {finance: [clerk]}}
components:
  - {type: gateway, id: web, listen: %q, external: %t}
  - {type: gateway, id: mobile, listen: %q, external: %[6]t}
  - {type: iam, id: iam}
  - {type: agent, id: planner, builtin: relay, calls: [whoami]}
  - {type: agent, id: whoami, builtin: whoami}
`
)

type mesh struct {
	*testenv.Mesh
	t         *testing.T
	provider  *proctest.Process
	addresses map[string]string
	file      string // in which the gateways are not external
	home      string // of the command line's user
}

// startMesh starts everything but the gateways. The provider is at localhost and
// they at 127.0.0.1, so the browser comes back from another site.
func startMesh(t *testing.T) *mesh {
	m := &mesh{t: t, addresses: map[string]string{"web": proctest.FreeAddress(t), "mobile": proctest.FreeAddress(t)}, home: t.TempDir()}
	if _, err := os.Stat("provider/node_modules"); err != nil {
		t.Fatalf("%v: run `make deps`", err)
	}
	_, port, _ := net.SplitHostPort(proctest.FreeAddress(t))
	m.provider = proctest.Start(t, proctest.Command{
		Path: "node", Args: []string{"provider/provider.js", port, clientSecret, m.url("web") + "/api/v1/auth/callback"},
	})
	text := func(broker string, external bool) string {
		return fmt.Sprintf(meshFile, broker, "http://localhost:"+port, brokertest.Must(filepath.Abs("testdata/roles.yaml")),
			brokertest.Must(filepath.Abs("testdata/users.yaml")), m.addresses["web"], external, m.addresses["mobile"])
	}
	m.Mesh = testenv.Start(t, testenv.Config{MeshFile: text("embedded://127.0.0.1:0", true)})
	m.file = filepath.Join(m.Dir, "gateways.yaml")
	if err := os.WriteFile(m.file, []byte(text(m.BrokerURL, false)), 0o600); err != nil {
		t.Fatal(err)
	}
	m.provider.Line("ready")
	return m
}

func (m *mesh) url(gateway string) string { return "http://" + m.addresses[gateway] }

func (m *mesh) run(gateway string) *proctest.Process {
	p := m.trustmesh("", "run", gateway, "--config", m.file, "--log-level", "debug")
	p.Line("ready")
	m.t.Cleanup(func() {
		if log := p.Stderr(); strings.Contains(log, clientSecret) || strings.Contains(log, "eyJ") {
			m.t.Errorf("a secret or a token is in the log of %s", gateway)
		}
	})
	return p
}

func (m *mesh) trustmesh(stdin string, args ...string) *proctest.Process {
	return proctest.Start(m.t, proctest.Command{
		Path: proctest.Trustmesh(m.t), Args: args, Stdin: stdin, Env: []string{"HOME=" + m.home, "XDG_CONFIG_HOME=" + m.home},
	})
}

// signIn fills in the provider's two forms, and returns where the browser ends up.
func signIn(browser context.Context, t *testing.T, address string) string {
	t.Helper()
	submit := chromedp.Click(chromedp.CSS("button[type=submit]"))
	err := chromedp.Do(browser, chromedp.Navigate(address),
		chromedp.SendKeys(chromedp.CSS("input[name=login]"), "payables"), chromedp.SendKeys(chromedp.CSS("input[name=password]"), "any"))
	for range 2 { // The password, then the consent.
		if err == nil {
			_, err = chromedp.RunResponse(browser, submit)
		}
	}
	if err != nil {
		t.Fatalf("sign in: %v", err)
	}
	return brokertest.Must(chromedp.Run(browser, chromedp.Location()))
}

type pageAnswer struct {
	Status int    `json:"status"`
	Body   string `json:"body"`
}

// post is a script's request to its own gateway, which has only the cookies to go by.
func post(browser context.Context, t *testing.T, path, body string) pageAnswer {
	t.Helper()
	answer, err := chromedp.Run(browser, chromedp.Evaluate[pageAnswer](fmt.Sprintf(`(async () => {
		const csrf = await (await fetch("/api/v1/csrf-token")).json();
		const headers = {"Content-Type": "application/json", "X-CSRF-Token": csrf.csrf_token};
		const response = await fetch(%q, {method: "POST", headers, body: %q});
		return {status: response.status, body: await response.text()};
	})()`, path, body), chromedp.EvalAwaitPromise))
	if err != nil {
		t.Fatal(err)
	}
	return answer
}

func ask(browser context.Context, t *testing.T) pageAnswer {
	t.Helper()
	return post(browser, t, "/a2a/planner", `{"jsonrpc":"2.0","id":1,"method":"message/send","params":{"message":`+
		`{"kind":"message","messageId":"m1","role":"user","parts":[{"kind":"text","text":"who am I?"}]}}}`)
}

func wantSeenInPage(browser context.Context, t *testing.T, gateway string) {
	t.Helper()
	var rpc struct {
		Result struct {
			Artifacts []struct{ Parts []struct{ Text string } }
		}
	}
	answer := ask(browser, t)
	if err := json.Unmarshal([]byte(answer.Body), &rpc); err != nil || len(rpc.Result.Artifacts) == 0 {
		t.Fatalf("%s answers %+v", gateway, answer)
	}
	wantSeen(t, rpc.Result.Artifacts[0].Parts[0].Text, gateway)
}

// wantSeen checks what the sub-agent says of its user.
func wantSeen(t *testing.T, whoami, gateway string) {
	t.Helper()
	var seen struct {
		Sub, Name, Email, Issuer string
		Roles, Scopes, Chain     []string
	}
	if err := json.Unmarshal([]byte(whoami), &seen); err != nil {
		t.Fatalf("%v: %s", err, whoami)
	}
	slices.Sort(seen.Roles)
	slices.Sort(seen.Scopes)
	want := "{payables Accounts Payable payables@example.org " + gateway +
		" [clerk reader] [agent:planner:delegate agent:whoami:delegate tool:artifact:load] [planner]}"
	if got := fmt.Sprint(seen); got != want {
		t.Errorf("the sub-agent sees %s, want %s", got, want)
	}
}

func TestABrowsersSignInReachesASubAgentAndOutlivesTheProviderAndTheGateway(t *testing.T) {
	t.Parallel()
	m := startMesh(t)
	web, browser := m.run("web"), browsertest.Start(t)
	if landed := signIn(browser, t, m.url("web")+"/api/v1/auth/login"); landed != m.url("web")+"/healthz" {
		t.Fatalf("the browser ends at %s", landed)
	}
	wantSeenInPage(browser, t, "web")
	if readable := brokertest.Must(chromedp.Run(browser, chromedp.Evaluate[string]("document.cookie"))); strings.Contains(readable, "access_token") {
		t.Error("a script can read the credential")
	}
	if answer := post(browser, t, "/api/v1/auth/refresh", ""); answer.Status != http.StatusOK {
		t.Errorf("a refresh gets %+v", answer)
	}

	// Cookies are not kept apart by port, so the second gateway gets the first one's.
	visit := func(gateway string) {
		if err := chromedp.Do(browser, chromedp.Navigate(m.url(gateway)+"/healthz")); err != nil {
			t.Fatal(err)
		}
		wantSeenInPage(browser, t, gateway)
	}
	m.provider.Kill()
	web.Signal(syscall.SIGTERM)
	web.Wait()
	m.run("web")
	visit("web")
	m.run("mobile") // It has seen neither the provider nor the process that signed.
	visit("mobile")

	if answer := post(browser, t, "/api/v1/auth/logout", "{}"); answer.Status != http.StatusOK {
		t.Errorf("a logout gets %+v", answer)
	}
	if answer := ask(browser, t); answer.Status != http.StatusUnauthorized {
		t.Errorf("after the logout, a task gets %+v", answer)
	}
}

// savedLogin returns the one file that `trustmesh login` wrote, and its fields.
func (m *mesh) savedLogin() (path string, fields map[string]any) {
	m.t.Helper()
	var found []string
	for _, config := range []string{".", "Library/Application Support"} {
		found = append(found, brokertest.Must(filepath.Glob(filepath.Join(m.home, config, "trustmesh/logins/*.json")))...)
	}
	if len(found) != 1 || json.Unmarshal(brokertest.Must(os.ReadFile(found[0])), &fields) != nil {
		m.t.Fatalf("the saved logins are %v", found)
	}
	if mode := brokertest.Must(os.Stat(found[0])).Mode().Perm(); mode != 0o600 {
		m.t.Errorf("the file's mode is %s", mode)
	}
	return found[0], fields
}

func (m *mesh) editLogin(name string, value any) {
	path, fields := m.savedLogin()
	fields[name] = value
	if err := os.WriteFile(path, brokertest.Must(json.Marshal(fields)), 0o600); err != nil {
		m.t.Fatal(err)
	}
}

func wantFailure(t *testing.T, p *proctest.Process, code int, words string) {
	t.Helper()
	if got := p.Wait(); got != code || !strings.Contains(p.Stderr(), words) {
		t.Errorf("got exit %d and %s, want %d and %q", got, p.Stderr(), code, words)
	}
}

func TestTheCommandLineSignsInRefreshesAndSignsOut(t *testing.T) {
	t.Parallel()
	m := startMesh(t)
	m.run("web")
	gateway := "--gateway=" + m.url("web")
	send := func() *proctest.Process { return m.trustmesh("", "send", gateway, "--agent", "planner", "who am I?") }
	wantFailure(t, send(), 2, "trustmesh login")

	login := m.trustmesh("", "login", gateway, "--no-browser")
	login.AwaitLog("&state=")
	_, address, _ := strings.Cut(login.Stderr(), "\n\n")
	signIn(browsertest.Start(t), t, strings.TrimSpace(address))
	login.Output()
	wantSeen(t, send().Output(), "web")
	wantFailure(t, m.trustmesh("", "send", "--gateway", m.url("mobile"), "--agent", "planner", "x"), 2, "there is no credential")

	// The provider ends a sign-in whose refresh token is used twice.
	_, first := m.savedLogin()
	m.editLogin("expires", "2001-01-01T00:00:00Z")
	for _, p := range []*proctest.Process{send(), send(), send()} {
		wantSeen(t, p.Output(), "web")
	}
	path, second := m.savedLogin()
	if first["refresh_token"] == second["refresh_token"] {
		t.Error("nothing was refreshed")
	}

	m.trustmesh("", "logout", gateway).Output()
	wantFailure(t, send(), 2, "there is no credential")
	brokertest.Until(t, "the logout covers the sign-in's first token", func() bool {
		client := a2ahttp.ForGateway(m.url("web"), "planner", fmt.Sprint(first["access_token"]))
		_, err := client.Task(t.Context(), a2ahttp.NewSend(a2a.SendMessage, "x"), nil)
		return err != nil && strings.Contains(err.Error(), "401")
	})
	if err := os.WriteFile(path, brokertest.Must(json.Marshal(second)), 0o600); err != nil {
		t.Fatal(err)
	}
	m.editLogin("expires", "2001-01-01T00:00:00Z")
	wantFailure(t, send(), 1, "expired or been revoked")
	m.editLogin("version", 2)
	wantFailure(t, send(), 2, "upgrade trustmesh")
}
