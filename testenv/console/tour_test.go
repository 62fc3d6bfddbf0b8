package console_test

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/trustmesh/trustmesh/internal/brokertest"
)

var shots = flag.String("shots", "", "a folder for screenshots of every page")

// look checks that the page fits a wide screen and a phone's, and takes its pictures.
func (b *tab) look(name string) {
	b.t.Helper()
	for _, screen := range []struct {
		name          string
		width, height int64
	}{{"narrow", 360, 740}, {"wide", 1360, 700}} {
		b.do(chromedp.EmulateViewport(screen.width, screen.height))
		if value[bool](b, `[document.documentElement, ...document.querySelectorAll(".table, dialog")].some((e) => e.scrollWidth > e.clientWidth)`) {
			b.t.Errorf("%s does not fit a %s screen", name, screen.name)
		}
		if *shots != "" {
			b.do(chromedp.EmulateViewport(screen.width, value[int64](b, "document.documentElement.scrollHeight")))
			b.shoot(name+"-"+screen.name, "dark")
			b.shoot(name+"-"+screen.name, "light")
		}
	}
	if unnamed := value[int](b, `[...document.querySelectorAll("a, button, input, select, textarea")]
		.filter((e) => !e.ariaLabel && !e.labels?.length && !(e.matches("a, button") && e.textContent)).length`); unnamed > 0 {
		b.t.Errorf("%s has %d controls without a name", name, unnamed)
	}
}

func (b *tab) shoot(name, scheme string) {
	b.t.Helper()
	brokertest.Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	}))
	image := brokertest.Must(chromedp.Run(b.ctx, chromedp.CaptureScreenshot()))
	if err := os.WriteFile(filepath.Join(*shots, name+"-"+scheme+".png"), image, 0o600); err != nil {
		b.t.Fatal(err)
	}
}

func TestEveryPageFitsAWideScreenAndAPhone(t *testing.T) {
	m, b := start(t, extras{withNode: true}), newTab(t)
	clerk := m.addUser("clerk", "Billing clerk", "reader")
	task := brokertest.Must(m.SendAs(t.Context(), clerk, "planner", "Pay the last invoice."))
	brokertest.Must(m.SendAs(t.Context(), clerk, "payments", strings.Repeat("long", 100)))
	m.addUser("contractor", "Contractor", "writer")
	m.post(m.APIKey, "/api/v1/iam", `{"operation":"disable-user","user_id":"contractor"}`)
	m.post(m.APIKey, "/api/v1/platform/revocations", `{"kind":"component","name":"shout"}`)

	b.do(chromedp.Navigate(m.GatewayURL))
	b.see("#by-key")
	b.look("sign-in")
	b.do(chromedp.Navigate(m.link()))
	b.say("planner", "Pay the last invoice.")
	b.see(".said[data-state=completed]")
	b.fill("textarea", "")
	b.look("try")
	for _, address := range []string{"tasks", "task?id=" + task.ID, "mesh", "calls", "refusals", "revocations", "audit", "keys", "users"} {
		page, _, _ := strings.Cut(address, "?")
		b.visit(address)
		b.see("main :is(table, article)")
		b.look(page)
	}
	b.press("#add-user")
	b.see("dialog")
	b.look("dialog")

	b.visit("task?id=" + task.ID)
	b.want(".across .kind", "user|gateway|agent|agent|hub|node|node|agent")
	b.want(".across .verdict", "signed in|allowed|completed|completed|granted|allowed|refused|failed")
	b.see("tr", "billing → hub", "hop, key", "billing's account")
	b.see("tr", "inference://invoices, 2 calls", "hubBiscuit", "allowed", "billing's account")
	b.see("tr", "inference://payroll", "node_refused")
	if *shots != "" {
		b.do(chromedp.EmulateViewport(1360, 900))
		b.shoot("readme", "light")
	}
}
