package console_test

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/browsertest"
)

const patience = time.Minute

// tab is a browser whose test fails at any warning or error in its console, which
// is where exceptions, failed requests and breaches of the policy all go. Mere
// notices, such as one on autofocus, depend on timing.
type tab struct {
	t   *testing.T
	ctx context.Context

	mu       sync.Mutex
	expected *regexp.Regexp
}

func newTab(t *testing.T) *tab {
	b := &tab{t: t, ctx: browsertest.Start(t)}
	listening, stop := context.WithCancel(b.ctx)
	messages := chromedp.Console(listening)
	var reader sync.WaitGroup
	reader.Go(func() {
		for m, err := range messages {
			b.mu.Lock()
			if err == nil && m.Type != "debug" && m.Type != "info" && (b.expected == nil || !b.expected.MatchString(m.Text)) {
				t.Errorf("the browser's console has %v, from %s:%d", m, m.URL, m.Line+1)
			}
			b.mu.Unlock()
		}
	})
	t.Cleanup(func() { stop(); reader.Wait() })
	b.do(chromedp.EmulateViewport(1280, 800))
	return b
}

// expect lets the browser log what the test is about to cause on purpose.
func (b *tab) expect(pattern string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.expected = regexp.MustCompile(pattern)
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func quote(text string) string { return string(brokertest.Must(json.Marshal(text))) }

func value[T any](b *tab, expression string) T {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression))
	if err != nil {
		b.t.Fatalf("%s: %v", expression, err)
	}
	return result
}

// until outlasts navigation, during which an expression may fail.
func (b *tab) until(condition string) {
	b.t.Helper()
	tick, giveUp := time.NewTicker(25*time.Millisecond), time.After(patience)
	defer tick.Stop()
	for {
		if met, _ := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+condition+")")); met {
			return
		}
		select {
		case <-tick.C:
		case <-giveUp:
			b.t.Fatalf("never true: %s\nthe page says:\n%.3000s", condition, value[string](b, "document.body.innerText"))
		}
	}
}

// finding is an expression for the last visible match of a selector that holds every text.
func finding(selector string, texts ...string) string {
	condition := []string{"e.checkVisibility()"}
	for _, text := range texts {
		condition = append(condition, "e.textContent.includes("+quote(text)+")")
	}
	return fmt.Sprintf("[...document.querySelectorAll(%s)].findLast((e) => %s)", quote(selector), strings.Join(condition, " && "))
}

func (b *tab) see(selector string, texts ...string) {
	b.t.Helper()
	b.until(finding(selector, texts...))
}

// press focuses a control and hits Enter, so every test is one of the keyboard too.
func (b *tab) press(selector string, texts ...string) {
	b.t.Helper()
	b.until("((e) => e && (e.focus(), document.activeElement === e))(" + finding(selector, texts...) + ")")
	b.do(chromedp.KeyEvent("\r"))
}

// fill sets a control as pasting would, since typing takes three round trips a letter.
func (b *tab) fill(selector, text string) {
	b.t.Helper()
	b.until(fmt.Sprintf(`((e) => e && (e.value = %s, ["input", "change"].every((type) => e.dispatchEvent(new Event(type, {bubbles: true})))))(%s)`, quote(text), finding(selector)))
}

// visit opens a page of a console that is loaded, and waits until it has its data.
func (b *tab) visit(address string) {
	b.t.Helper()
	page, _, _ := strings.Cut(address, "?")
	value[string](b, `document.querySelector("main").dataset.page = "", location.hash = `+quote("#/"+address))
	b.settled(page)
}

func (b *tab) settled(page string) {
	b.t.Helper()
	b.until(`document.querySelector("main[data-page=` + page + `]") && !document.querySelector("[aria-busy=true]")`)
}

func (b *tab) texts(selector string) string {
	b.t.Helper()
	return value[string](b, fmt.Sprintf(`[...document.querySelectorAll(%s)].map((e) => e.textContent).join("|")`, quote(selector)))
}

func (b *tab) want(selector, want string) {
	b.t.Helper()
	if got := b.texts(selector); got != want {
		b.t.Errorf("%s:\n got %s\nwant %s", selector, got, want)
	}
}

func (b *tab) signIn(url, username, password string) {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
	b.fill("[name=username]", username)
	b.fill("[name=password]", password)
	b.press("[name=password]")
}

func (b *tab) say(agentID, text string) {
	b.t.Helper()
	b.fill("select[name=agent]", agentID)
	b.reply(text)
}

func (b *tab) reply(text string) {
	b.t.Helper()
	b.see(".composer button[type=submit]:enabled")
	b.fill("textarea", text)
	b.press("textarea")
}
