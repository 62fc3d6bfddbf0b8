package bridge

import (
	"context"
	"time"
)

// callOpened starts renewing with a turn's first open call.
func (h *heldPass) callOpened() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.openCalls++
	if h.openCalls > 1 {
		return
	}
	ctx, stop := context.WithCancel(h.client.group.Context())
	h.stopRenewing = stop
	h.client.group.Go(func(context.Context) { h.keepRenewed(ctx) })
}

// callEnded stops renewing with the last one. Every call ends with the turn, if not before.
func (h *heldPass) callEnded() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.openCalls--
	if h.openCalls == 0 {
		h.stopRenewing()
	}
}

// keepRenewed asks for nothing once the Biscuit has expired, since no call outlives that.
func (h *heldPass) keepRenewed(ctx context.Context) {
	for ctx.Err() == nil && h.task.Context().Err() == nil {
		changed := h.changed.Next()
		times := h.currentTimes()
		var due <-chan time.Time
		if times.renewAt.Before(times.expires) {
			due = time.After(time.Until(times.renewAt))
		}
		select {
		case <-due:
			// A failure sets the time of the next attempt, and the task's tree of delegations shows it.
			_ = h.renew(ctx, func(t passTimes) time.Time { return t.renewAt })
		case <-changed:
		case <-ctx.Done():
		}
	}
}
