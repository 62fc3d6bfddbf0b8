package caller

import (
	"context"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// repeat sends the request again, freshly signed, until it is acknowledged.
func (e *Exchange) repeat(ctx context.Context, now time.Time) (time.Duration, *Failure) {
	left := e.client.cfg.AckTimeout - now.Sub(e.started)
	switch {
	case left <= 0 && e.call.Instance != (trustcard.Instance{}):
		return 0, e.fail(taskwire.ReasonLost, "no longer runs the replica that held the task: send the task anew")
	case left <= 0:
		return 0, e.fail(taskwire.ReasonUnreachable, "did not answer within %s: check that it is running", e.client.cfg.AckTimeout)
	case now.Sub(e.lastSent) >= e.repeatIn:
		e.repeatIn = min(max(2*e.repeatIn, firstRepeat), longestRepeat)
		e.send(ctx, e.call.Request, e.call.Instance)
	}
	return max(min(left, e.repeatIn-now.Sub(e.lastSent)), time.Millisecond), nil
}

// watch asks for the task's state when something may be missing, and gives up
// on an agent that stays silent. Time without the broker is not its fault, nor is
// time in which this process stood still.
func (e *Exchange) watch(ctx context.Context, now time.Time) (time.Duration, *Failure) {
	timeout := e.client.cfg.SilenceTimeout
	stalled := now.Sub(e.lastWatched) > timeout/2 && now.Sub(e.lastHeard) > timeout/2
	e.lastWatched = now
	if missed := e.inbox.missed.Swap(false); missed || stalled || !e.client.member.Conn().Connected() {
		e.wantState, e.lastLive = true, now
	}
	if now.Sub(e.lastHeard) > max(longSilence, timeout) || !e.unsigned && now.Sub(e.lastLive) > timeout {
		return 0, e.fail(taskwire.ReasonLost, "has been silent for %s, so its task counts as failed", now.Sub(e.lastHeard).Round(time.Second))
	}
	pause := min(timeout/8, longestRepeat)
	if e.unsigned {
		return pause, nil
	}
	doubt := e.wantState || e.cancelSent || now.Sub(e.lastHeard) > timeout/3 || e.order.gapAge(now) > reorderWindow
	if doubt && now.Sub(e.lastSent) >= min(pause, firstRepeat) {
		method := a2a.SubscribeToTask
		if e.cancelSent {
			method = a2a.CancelTask
		}
		e.followUp(ctx, method, e.instance)
	}
	if doubt || e.order.gapAge(now) > 0 {
		return min(pause, reorderWindow/2), nil
	}
	return pause, nil
}
