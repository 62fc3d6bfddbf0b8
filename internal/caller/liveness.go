package caller

import (
	"context"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// liveness decides, once an agent has taken a request, when to ask it for the
// task's state and when to give it up.
type liveness struct {
	timeout time.Duration
	heard   time.Time
	// excused is when we last heard the agent, lacked the broker or stood still.
	excused        time.Time
	checked, asked time.Time
	// wantState is set from when a reply may have been lost until the whole task comes.
	wantState bool
}

func newLiveness(timeout time.Duration, now time.Time) liveness {
	return liveness{timeout: timeout, heard: now, excused: now, asked: now}
}

func (l *liveness) hear(now time.Time) { l.heard, l.excused = now, now }

// silent reports whether the agent counts as lost. Time without the broker is not
// its fault, nor is time in which this process stood still.
func (l *liveness) silent(now time.Time, cutOff bool) bool {
	stalled := now.Sub(l.checked) > l.timeout/2 && now.Sub(l.heard) > l.timeout/2
	l.checked = now
	if cutOff || stalled {
		l.wantState, l.excused = true, now
	}
	return now.Sub(l.heard) > max(longSilence, l.timeout) || now.Sub(l.excused) > l.timeout
}

func (l *liveness) interval() time.Duration { return min(l.timeout/8, longestRepeat) }

func (l *liveness) overdue(now time.Time) bool { return l.wantState || now.Sub(l.heard) > l.timeout/3 }

func (l *liveness) mayAsk(now time.Time) bool {
	return now.Sub(l.asked) >= min(l.interval(), firstRepeat)
}

// watch asks for the task's state when something may be missing, and gives up on
// an agent that stays silent.
func (e *Exchange) watch(ctx context.Context, now time.Time) (time.Duration, *Failure) {
	l := &e.liveness
	cutOff := e.inbox.reconnected.Swap(false) || !e.client.member.Conn().Connected()
	if e.inbox.overflowed.Swap(false) {
		l.wantState = true
	}
	if l.silent(now, cutOff) {
		return 0, e.fail(taskwire.ReasonLost, "has been silent for %s, so its task counts as failed", now.Sub(l.heard).Round(time.Second))
	}
	if e.unsigned {
		return l.interval(), nil
	}
	ask := l.overdue(now) || e.cancelSent || e.order.gapAge(now) > reorderWindow
	if ask && l.mayAsk(now) {
		method := a2a.SubscribeToTask
		if e.cancelSent {
			method = a2a.CancelTask
		}
		e.followUp(ctx, method, e.instance)
	}
	if ask || e.order.gapAge(now) > 0 {
		return min(l.interval(), reorderWindow/2), nil
	}
	return l.interval(), nil
}
