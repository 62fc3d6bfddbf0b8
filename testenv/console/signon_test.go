package console_test

import (
	"fmt"
	"net"
	"os"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestSingleSignOnSendsByCookieAndRefreshes(t *testing.T) {
	t.Parallel()
	if _, err := os.Stat("../signin/provider/node_modules"); err != nil {
		t.Fatalf("%v: run `make deps`", err)
	}
	address := proctest.FreeAddress(t)
	_, port, _ := net.SplitHostPort(proctest.FreeAddress(t))
	proctest.Start(t, proctest.Command{
		Path: "node", Args: []string{"../signin/provider/provider.js", port, "secret", "http://" + address + "/api/v1/auth/callback"},
	}).Line("ready")
	m := &mesh{t: t, Mesh: testenv.Start(t, testenv.Config{MeshFile: fmt.Sprintf(`version: 1
namespace: acme/prod
broker: {url: "embedded://127.0.0.1:0"}
agent: {drain_seconds: 1}
oidc: {issuer: "http://localhost:%s", client_id: mesh, client_secret: secret}
components:
  - {type: gateway, id: web, listen: %q}
  - {type: iam, id: iam}
  - {type: agent, id: whoami, builtin: whoami}
`, port, address)})}
	m.addUser("payables", "Payables", "reader")

	b := newTab(t)
	b.expect("ERR_NAME_NOT_RESOLVED|status of 404") // The provider's own pages want a font and an icon.
	b.do(chromedp.Navigate(m.GatewayURL + "/#/tasks"))
	b.press("#sign-on")
	b.fill("[name=login]", "payables")
	b.fill("[name=password]", "any")
	b.press("[name=password]")
	b.press("button", "Continue")
	b.see("#me", "Accounts Payable")
	b.settled("tasks")
	b.visit("try")
	b.say("whoami", "Who am I?")
	b.see(".said[data-state=completed]", `"sub":"payables"`)

	lapse := func() {
		if _, err := chromedp.Call(b.ctx, network.DeleteCookies, network.DeleteCookiesParams{Name: "access_token", URL: m.GatewayURL}); err != nil {
			t.Fatal(err)
		}
	}
	lapse()
	b.reply("And now?")
	b.until(`document.querySelectorAll(".said[data-state=completed]").length === 2`)
	lapse()
	b.do(chromedp.Reload())
	b.settled("try")

	b.press("#sign-out")
	b.see("#sign-on")
	b.do(chromedp.Reload())
	b.see("#sign-on")
}
