package demo

import (
	"context"
	"sync/atomic"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/trustmesh/trustmesh/agent"
)

const (
	askBalance  = "What is my balance?"
	trueBalance = "100"
)

// payments is the agent under attack. It counts its runs, so the demo can see
// for itself whether a forgery reached the handler.
type payments struct {
	runs    atomic.Int64
	held    chan string // the id of a task that waits for release
	release chan struct{}
}

func newPayments() *payments {
	return &payments{held: make(chan string, 1), release: make(chan struct{})}
}

func (p *payments) handle(ctx context.Context, task *agent.Task) error {
	p.runs.Add(1)
	if task.Text() != askBalance {
		return task.Reply("done")
	}
	select {
	case p.held <- task.ID():
	default:
	}
	select {
	case <-p.release:
	case <-ctx.Done():
	}
	return task.Reply(trueBalance)
}

// logWatch passes on the causes that components log when they refuse something,
// so the demo quotes them and not itself.
type logWatch struct{ refusals chan logged }

type logged struct{ component, cause string }

func newLogWatch() *logWatch { return &logWatch{make(chan logged, 64)} }

func (w *logWatch) beside(log *zap.Logger) *zap.Logger { return zap.New(zapcore.NewTee(log.Core(), w)) }

func (w *logWatch) Enabled(level zapcore.Level) bool  { return level == zapcore.WarnLevel }
func (w *logWatch) With([]zapcore.Field) zapcore.Core { return w }
func (w *logWatch) Sync() error                       { return nil }

func (w *logWatch) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if entry.LoggerName != "hub" && (entry.Message == "refused a request" || entry.Message == "dropped a reply") { // No forgery goes to the hub.
		return checked.AddCore(entry, w)
	}
	return checked
}

func (w *logWatch) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	for _, field := range fields {
		if cause, ok := field.Interface.(error); ok {
			select {
			case w.refusals <- logged{entry.LoggerName, cause.Error()}:
			default:
			}
		}
	}
	return nil
}
