// Package logcap keeps others from filling a component's log.
package logcap

import (
	"regexp"
	"slices"
	"strings"
	"sync"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/time/rate"
)

const (
	burst     = 1000
	perSecond = 10
	// Further kinds of line share one allowance.
	maxKinds = 256
)

// Wrap returns a logger that leaves out lines of one kind once they come too
// fast. The next that it writes says how many, in the field left_out. Lines are
// of one kind if their message and their field reason are the same, so a flood
// hides nothing else. Debug lines are all written. A nil logger discards.
func Wrap(log *zap.Logger) *zap.Logger {
	if log == nil {
		return zap.NewNop()
	}
	return log.WithOptions(zap.WrapCore(func(inner zapcore.Core) zapcore.Core {
		if _, capped := inner.(core); capped {
			return inner
		}
		return core{inner, &allowances{byKind: map[kind]*allowance{}}}
	}))
}

type kind struct{ message, reason string }

// natsClient is how the NATS server begins a line about a connection.
var natsClient = regexp.MustCompile(`^\S+ - cid:\d+ - (?:"(?:[^"\\]|\\.)*" - )*`)

// kindOf leaves out what a sender could vary: its connection, the rest of a
// message from the first digit or quote on, and a reason that is free text.
func kindOf(entry zapcore.Entry, fields []zap.Field) kind {
	k := kind{message: entry.Message[len(natsClient.FindString(entry.Message)):]}
	if i := strings.IndexAny(k.message, `0123456789"`); i >= 0 {
		k.message = k.message[:i]
	}
	if i := slices.IndexFunc(fields, func(f zap.Field) bool { return f.Key == "reason" }); i >= 0 && !strings.Contains(fields[i].String, " ") {
		k.reason = fields[i].String
	}
	return k
}

type allowance struct {
	*rate.Limiter
	leftOut int
}

type allowances struct {
	mu     sync.Mutex
	byKind map[kind]*allowance
}

type core struct {
	zapcore.Core
	*allowances
}

func (c core) With(fields []zap.Field) zapcore.Core { return core{c.Core.With(fields), c.allowances} }

func (c core) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if entry.Level == zap.DebugLevel || !c.Enabled(entry.Level) {
		return c.Core.Check(entry, checked)
	}
	return checked.AddCore(entry, c)
}

func (c core) Write(entry zapcore.Entry, fields []zap.Field) error {
	leftOut, allowed := c.spend(kindOf(entry, fields), entry)
	if leftOut > 0 {
		fields = append(slices.Clip(fields), zap.Int("left_out", leftOut))
	}
	if allowed {
		c.Core.Check(entry, nil).Write(fields...) // The inner core may have rules of its own.
	}
	return nil
}

func (a *allowances) spend(k kind, entry zapcore.Entry) (leftOut int, allowed bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.byKind[k] == nil && len(a.byKind) >= maxKinds {
		k = kind{}
	}
	if a.byKind[k] == nil {
		a.byKind[k] = &allowance{Limiter: rate.NewLimiter(perSecond, burst)}
	}
	share := a.byKind[k]
	if !share.AllowN(entry.Time, 1) {
		share.leftOut++
		return 0, false
	}
	leftOut, share.leftOut = share.leftOut, 0
	return leftOut, true
}
