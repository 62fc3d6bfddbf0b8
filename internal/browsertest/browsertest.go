// Package browsertest gives a test headless Chromium, to drive with chromedp.
// Start with [Start].
package browsertest

import (
	"context"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
)

// patience is for a loaded machine. It turns a wait that never ends into a failure.
const patience = 3 * time.Minute

// Start runs a browser with an empty profile until the test ends, and returns the
// context of its tab. The browser can reach only loopback. It is the program that
// CHROMIUM names, or else one on the PATH.
func Start(tb testing.TB) context.Context {
	tb.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(find(tb)), chromedp.WSURLReadTimeout(patience), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"),
		// Chromium will not start as root with its sandbox. Everyone else keeps it.
		chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	// Not the test's context, which ends before the browser could be closed in order.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(tb.Context()), patience)
	tb.Cleanup(cancel)
	ctx, stopProcess := chromedp.NewExecAllocator(ctx, options...)
	tb.Cleanup(stopProcess)
	ctx, closeTab := chromedp.NewContext(ctx)
	tb.Cleanup(closeTab)
	if err := chromedp.Do(ctx); err != nil {
		tb.Fatalf("start Chromium: %v", err)
	}
	tb.Cleanup(func() { _ = chromedp.Cancel(ctx) }) // If it will not close, stopProcess kills it.
	return ctx
}

func find(tb testing.TB) string {
	tb.Helper()
	for _, name := range []string{os.Getenv("CHROMIUM"), "chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	tb.Fatal("there is no Chromium: run `make deps`, or set CHROMIUM to its path")
	return ""
}
