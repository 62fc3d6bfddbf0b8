package logcap_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/logcap"
)

type clock struct{ time.Time }

func (c *clock) Now() time.Time                         { return c.Time }
func (c *clock) NewTicker(d time.Duration) *time.Ticker { return time.NewTicker(d) }

func newLog() (*zap.Logger, *observer.ObservedLogs, *clock) {
	core, lines := observer.New(zap.InfoLevel)
	now := &clock{time.Now()}
	return logcap.Wrap(logcap.Wrap(zap.New(core, zap.WithClock(now)))), lines, now
}

func TestAFloodOfLinesIsCountedAndHidesNoOther(t *testing.T) {
	limittest.Run(t, limittest.Allocated, limittest.Limit{What: "Like lines in a component's log at once", Try: func(t *testing.T, n int) error {
		log, lines, now := newLog()
		for i := range n {
			log.With(zap.Int("i", i)).Warn("refused", zap.String("reason", "forged"))
		}
		written := len(lines.TakeAll())
		log.Warn("refused", zap.String("reason", "expired"))
		log.Warn("stopping")
		now.Time = now.Add(100 * time.Millisecond)
		log.Warn("refused", zap.String("reason", "forged"))
		after := lines.All()
		if len(after) != 3 {
			t.Fatalf("after the flood came %v", after)
		}
		if leftOut, _ := after[2].ContextMap()["left_out"].(int64); written+int(leftOut) != n {
			t.Errorf("of %d lines, %d were written and %d counted", n, written, leftOut)
		} else if leftOut > 0 {
			return fmt.Errorf("%v", after[2].ContextMap())
		}
		return nil
	}})
}

func TestLinesThatDifferInWhatASenderChoosesAreAlike(t *testing.T) {
	log, lines, _ := newLog()
	for i := range 10_000 {
		log.Error(fmt.Sprint("violation ", i), zap.String("reason", fmt.Sprint("no such issuer as ", i)))
	}
	if lines.Len() != 1000 {
		t.Errorf("%d lines were written", lines.Len())
	}
}

func TestOneLoginsViolationsHideNoOtherLineOfTheBroker(t *testing.T) {
	log, lines, _ := newLog()
	for i := range 2000 {
		name := `" - ` + strings.Repeat("x", i%100)
		log.Error(fmt.Sprintf(`127.0.0.1:%d - cid:%d - %q - "$G/user:rogue" - Publish Violation - Subject %q`, i, i, name, name))
	}
	log.Error(`127.0.0.1:5001 - cid:8 - authentication error - User "web"`)
	if lines.Len() != 1001 || lines.FilterMessageSnippet("authentication").Len() != 1 {
		t.Errorf("%d lines were written, the last of them %q", lines.Len(), lines.All()[lines.Len()-1].Message)
	}
}

func TestLinesThatAllDifferAreBoundedToo(t *testing.T) {
	log, lines, _ := newLog()
	for i := range 10_000 {
		log.Error("violation " + string('一'+rune(i)))
	}
	if lines.Len() != 256+1000 {
		t.Errorf("%d lines were written", lines.Len())
	}
}
