package proctest

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// strayScript notes its process id, and has its effect once the gate is open. It gives up after a minute, or when the
// test's folder is gone, so it does no harm if nothing kills it.
const strayScript = `trap '' HUP INT TERM
cd "$(dirname "$0")" || exit
echo $$ >>pids
for _ in $(seq 600); do
	[ -e pids ] || exit
	[ -e gate ] && exec touch effect
	sleep 0.1
done
`

// Strays are processes that try to outlive the command that starts them.
type Strays struct {
	tb  testing.TB
	dir string
}

// NewStrays prepares strays, and starts none.
func NewStrays(tb testing.TB) Strays {
	tb.Helper()
	s := Strays{tb, tb.TempDir()}
	s.write("stray", strayScript)
	return s
}

// Leave is a line for sh that leaves three strays behind, and waits until they run: a plain child, one in a session of
// its own, and one there whose parent has exited.
func (s Strays) Leave() string {
	stray := s.stray() + " </dev/null >/dev/null 2>&1 &"
	pids := "'" + filepath.Join(s.dir, "pids") + "'"
	return ": >>" + pids + "; " + stray + " setsid " + stray + " (setsid " + stray + "); " +
		"for _ in $(seq 6000); do [ $(wc -l <" + pids + ") -lt 3 ] || break; sleep 0.01; done"
}

// Stay is a line for sh that does what [Strays.Leave] does, and then becomes a fourth stray.
func (s Strays) Stay() string { return s.Leave() + "; exec " + s.stray() }

func (s Strays) stray() string { return "sh '" + filepath.Join(s.dir, "stray") + "'" }

// AwaitStarted waits until n strays have started, and returns their process ids.
func (s Strays) AwaitStarted(n int) []string {
	s.tb.Helper()
	s.await("the strays have started", func() bool { return len(s.pids()) >= n })
	return s.pids()
}

// AwaitGone waits until n strays have started and none runs. Then it opens the gate, and checks that nothing
// came of it.
func (s Strays) AwaitGone(n int) {
	s.tb.Helper()
	for _, pid := range s.AwaitStarted(n) {
		s.await("the stray "+pid+" is gone", func() bool { return !Alive(pid) })
	}
	s.write("gate", "")
	time.Sleep(300 * time.Millisecond) // An absence cannot be waited for. A stray would look three times.
	if _, err := os.Stat(filepath.Join(s.dir, "effect")); !errors.Is(err, os.ErrNotExist) {
		s.tb.Errorf("a stray had its effect (%v)", err)
	}
}

// Alive reports whether a process exists and has not exited.
func Alive(pid string) bool {
	status, err := os.ReadFile("/proc/" + pid + "/status")
	return err == nil && !strings.Contains(string(status), "State:\tZ")
}

func (s Strays) pids() []string {
	text, _ := os.ReadFile(filepath.Join(s.dir, "pids")) // It is missing until the first has started.
	return strings.Fields(string(text))
}

func (s Strays) write(name, text string) {
	s.tb.Helper()
	if err := os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600); err != nil {
		s.tb.Fatal(err)
	}
}

// await gives up long before a stray does, so that one which ends by itself cannot pass for killed.
func (s Strays) await(what string, done func() bool) {
	s.tb.Helper()
	for giveUp := time.Now().Add(30 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(giveUp) {
			s.tb.Fatalf("gave up waiting until %s", what)
		}
	}
}
