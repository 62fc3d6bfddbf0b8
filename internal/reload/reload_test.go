package reload

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
)

// watched is a pair of files whose polls the test makes itself.
type watched struct {
	*testing.T
	value *Value[string]
	a, b  string
	logs  *observer.ObservedLogs
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func watch(t *testing.T) watched {
	core, logs := observer.New(zap.InfoLevel)
	w := watched{T: t, a: filepath.Join(t.TempDir(), "a"), b: filepath.Join(t.TempDir(), "b"), logs: logs}
	w.write(w.a, "a1")
	w.write(w.b, "b1")
	var err error
	w.value, err = load(Source[string]{Paths: []string{w.a, w.b}, Logger: zap.New(core), Parse: func(texts []string) (string, error) {
		if joined := strings.Join(texts, "+"); !strings.Contains(joined, "broken") {
			return joined, nil
		}
		return "half", errors.New("it is broken")
	}})
	must(t, err)
	return w
}

func (w watched) write(path, text string) { must(w.T, os.WriteFile(path, []byte(text), 0o600)) }

func (w watched) after(polls int, want string, wantStale bool) {
	w.Helper()
	for range polls {
		w.value.poll()
	}
	if got, stale := w.value.Get(); got != want || (stale != nil) != wantStale {
		w.Fatalf("got %q and the fault %v, want %q and a fault: %t", got, stale, want, wantStale)
	}
}

func TestAFileThatIsStillBeingWrittenIsNotTaken(t *testing.T) {
	w := watch(t)
	for _, part := range []string{"", "permit", "permit forbid"} {
		w.write(w.a, part)
		w.after(1, "a1+b1", false)
	}
	w.after(1, "permit forbid+b1", false)
	w.after(3, "permit forbid+b1", false)
	if w.logs.Len() != 1 {
		t.Errorf("one reload was logged as %v", w.logs.All())
	}
}

func TestTheLastGoodPairStaysAndTheFaultIsLoggedOnce(t *testing.T) {
	w := watch(t)
	w.write(w.a, "a2")
	w.write(w.b, "broken")
	w.after(6, "a1+b1", true)
	must(t, os.Remove(w.b))
	w.after(6, "a1+b1", true)
	if faults := w.logs.FilterLevelExact(zap.ErrorLevel); faults.Len() != 2 {
		t.Errorf("two faults were logged as %v", faults.All())
	}
	w.write(w.b, "b2")
	w.after(2, "a2+b2", false)
}

func TestAChangeWithTheSameSizeAndTimeIsSeen(t *testing.T) {
	w := watch(t)
	before, err := os.Stat(w.a)
	must(t, err)
	w.write(w.a+".new", "a2")
	must(t, os.Chtimes(w.a+".new", before.ModTime(), before.ModTime()))
	must(t, os.Rename(w.a+".new", w.a))
	w.after(2, "a2+b1", false)
}
