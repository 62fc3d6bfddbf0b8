package console_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/trustmesh/trustmesh/internal/brokertest"
)

const refusedRequest = "Failed to load resource.*401"

func TestAnAdminSendsATaskOpensItsPictureRevokesAUserAndFindsTheRefusal(t *testing.T) {
	m := start(t, extras{})
	m.addUser("operator", "Operator", "admin")
	clerk := m.addUser("clerk", "Clerk", "reader")
	b := newTab(t)
	b.signIn(m.GatewayURL, "operator", password)
	b.say("planner", "Pay the last invoice.")
	b.see(".said[data-state=completed]", "Invoice 1042 is due.")

	b.press(".said a")
	b.settled("task")
	b.want(".across .name", "Operator|web|planner|billing|ledger|payments")
	b.want(".across .verdict", "signed in|allowed|completed|completed|completed|failed")
	b.see("tr", "web → planner", "user token, key", "agent:ledger:delegate", "Verified by the gateway")
	b.see("tr", "planner → billing", "hop, key", "Narrowed toagent:billing:delegateagent:ledger:delegate", "planner's account", "unchecked")
	b.see("tr", "billing → ledger", "Passed on unchanged", "billing's account")
	b.see("tr", "planner → payments", "failed", "missing_scope")
	b.see(".notice", "Link 5, to payments", "Likely fix")

	b.press("nav a", "Users")
	b.press(`[aria-label="Revoke clerk"]`)
	b.press("dialog [type=submit]")
	b.see("#toast", "Revoked the user clerk")
	if _, err := m.SendAs(t.Context(), clerk, "ledger", "hello"); err == nil || !strings.Contains(err.Error(), "401") {
		t.Fatalf("the revoked user's task gave %v", err)
	}
	b.press("nav a", "Revocations")
	b.see("main[data-page=revocations] tr", "user", "clerk")
	b.press("nav a", "Refusals")
	b.see(".refusal", "web", "revoked", "Likely fix")
	b.see(".refusal", "missing_scope", "payments", "does not hold a scope")
	b.visit("audit?user=clerk")
	b.see("tr", "operator", "revoke", "clerk", "done")

	token := value[string](b, `JSON.parse(sessionStorage.getItem("trustmesh.bearer")).token`)
	b.press("#sign-out")
	b.see("#by-password")
	if status, _ := m.post(token, "/api/v1/iam", `{"operation":"whoami"}`); status != http.StatusUnauthorized {
		t.Errorf("after signing out, the login token gets %d", status)
	}
}

func TestAnAnswerStreamsAndATaskCanBeAnsweredOrCancelled(t *testing.T) {
	m, b := start(t, extras{settings: "frontend_use_authorization: false"}), newTab(t)
	b.do(chromedp.Navigate(m.GatewayURL))
	b.see(".account", "Sam Dev User", "Development mode")
	b.say("writer", "Write a letter.")
	b.see(".said[data-state=input-required]", "To whom?")
	b.reply("supplier")
	b.see(".said[data-state=working]", "Dear supplier")
	m.release <- struct{}{}
	b.see(".said[data-state=completed]", "Dear supplier, thank you.")

	b.reply("Another.")
	b.see(".said:last-child[data-state=input-required]")
	b.reply("bank")
	b.see(".said[data-state=working]", "Dear bank")
	b.press("#cancel")
	b.see(".said[data-state=canceled]", "Dear bank")
	b.visit("tasks")
	b.want("td .badge", "canceled|completed")
	b.visit("users")
	b.see("tr", "admin")
	b.visit("keys")
	b.see(".empty", "needs no keys")
}

func TestMarkupShowsAsText(t *testing.T) {
	m, b := start(t, extras{}), newTab(t)
	m.addUser("marked", markup, "admin")
	inert := func(selector string) {
		t.Helper()
		b.see(selector, markup)
		b.want(`img[src=x], b`, "")
	}
	b.signIn(m.GatewayURL, "marked", password)
	inert("#me")
	b.say("shout", markup)
	inert(".card.agent")
	inert(".said.agent")
	b.press(".said a")
	inert(".across [data-kind=user]")
	inert("main[data-page=task] .said.agent")
	for _, page := range []string{"tasks", "users", "keys"} {
		b.visit(page)
		inert("td")
	}

	// Were a page ever to try, the browser would refuse.
	b.expect("TrustedHTML")
	if !value[bool](b, `(() => { try { document.body.innerHTML = "<b>x</b>"; return false } catch { return true } })()`) {
		t.Error("a string can become markup")
	}
}

func TestAReaderSeesNoAdminPageAndIsSentAwayWhenRevoked(t *testing.T) {
	m, b := start(t, extras{}), newTab(t)
	key := m.addUser("clerk", "Clerk", "reader")
	others := brokertest.Must(m.Send(t.Context(), "ledger", "for the admin alone"))
	b.do(chromedp.Navigate(m.GatewayURL))
	b.fill("[name=key]", key)
	b.press("[name=key]")
	b.settled("try")
	b.want("nav a", "Try an agent|Tasks|API keys")
	b.want("option", "billing|ledger|payments|planner|shout|writer")
	for _, page := range []string{"mesh", "calls", "refusals", "revocations", "audit", "users"} {
		b.visit(page)
		b.want("main .empty strong", "Your roles do not open this page.")
	}
	b.visit("tasks")
	b.want("main .empty strong", "No tasks yet")

	b.visit("keys")
	b.press("#create-key")
	b.fill("dialog [name=name]", "laptop")
	b.press("dialog [name=name]")
	b.see(".secret", "tm_")
	if _, err := m.SendAs(t.Context(), b.texts(".secret"), "ledger", "hello"); err != nil {
		t.Errorf("the new key: %v", err)
	}

	b.expect("Failed to load resource.*40[14]")
	b.visit("task?id=" + others.ID)
	b.want("main .empty strong", "There is no such task here")
	m.post(m.APIKey, "/api/v1/platform/revocations", `{"kind":"user","name":"clerk"}`)
	b.press("nav a", "Tasks")
	b.see(".notice", "expired or been revoked")
	b.signIn(m.GatewayURL, "clerk", "not the password")
	b.see("#by-password .notice", "username or password is wrong")
}

func TestALinkSignsInLeavesNoKeyInTheAddressAndManagesUsers(t *testing.T) {
	m, b := start(t, extras{}), newTab(t)
	b.do(chromedp.Navigate(m.link()))
	b.settled("try")
	for _, entry := range brokertest.Must(chromedp.Run(b.ctx, chromedp.NavigationEntries())).Entries {
		if strings.Contains(entry.URL, m.APIKey) {
			t.Error("going back would show the key")
		}
	}
	b.do(chromedp.Reload())
	b.settled("try")

	b.visit("users")
	b.press("#add-user")
	b.fill("dialog [name=username]", "auditor")
	b.fill("dialog [name=role]", "writer")
	b.press("dialog [type=submit]")
	b.see("tr", "auditor", "writer", "enabled")
	b.press(`[aria-label="Edit auditor"]`)
	b.fill("dialog [name=role]", "workspace-admin")
	b.press("dialog [type=submit]")
	b.see("tr", "auditor", "workspace admin")
	b.press(`[aria-label="Reset password of auditor"]`)
	b.press("dialog [type=submit]")
	b.see(".secret")
	temporary := b.texts(".secret")
	b.press("dialog button", "Done")

	b.visit("mesh")
	b.see("tr", "archive", "not heard")
	b.see(`tr:has([aria-label^="Revoke the key"])`, "webgateway")
	b.see("tr:has(code)", "iamiam")
	b.want(`[aria-label="Revoke web"], [aria-label="Revoke iam"], [aria-label$=" of iam"]`, "")
	b.press(`[aria-label="Revoke shout"]`)
	b.press("dialog [type=submit]")
	b.see("tr", "shout", "revoked")
	b.visit("revocations")
	b.press(`[aria-label="Lift shout"]`)
	b.press("dialog [type=submit]")
	b.see("#toast", "Lifted")

	b.press("#sign-out")
	b.see("#by-password")
	if _, err := m.Send(t.Context(), "ledger", "hello"); err != nil {
		t.Errorf("signing out ended the API key: %v", err)
	}
	b.signIn(m.GatewayURL, "auditor", temporary)
	b.see("dialog", "temporary")
	b.fill("dialog [name=current_password]", temporary)
	b.fill("dialog [name=new_password]", password)
	b.press("dialog [type=submit]")
	b.see("#toast", "password is changed")
	b.want("nav a", "Try an agent|Tasks|Users|API keys")

	b.expect(refusedRequest)
	b.do(chromedp.Navigate("about:blank"), chromedp.Navigate(m.GatewayURL+"/#key=tm_wrong"))
	b.see(".notice", "The link did not sign you in")
}

func TestTheGridServesHundredsOfAgents(t *testing.T) {
	var many strings.Builder
	for i := range 300 {
		fmt.Fprintf(&many, "  - {type: agent, id: team%03d, external: true, calls: [planner]}\n", i)
	}
	m, b := start(t, extras{components: many.String()}), newTab(t)
	b.do(chromedp.Navigate(m.link()))
	b.see("select", "team299") // They take more than one question to the regime.
	b.visit("calls")
	b.see("small", "Callers 1–25 of 308")
	b.press(`[aria-label="Next callers"]`)
	b.see("small", "Callers 26–50 of 308")
	b.fill("[name=caller]", "team299")
	b.until(`document.querySelectorAll(".grid tbody tr").length === 1`)
	b.do(chromedp.Click(chromedp.CSS("[name=compact]")))
	b.until(`document.querySelectorAll(".grid thead th").length < 25`)
	b.want(".grid thead th", "billing|ledger|payments|planner")
	b.want(".grid tbody td", "○|○|○|●")
}
