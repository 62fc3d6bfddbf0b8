package agent

import (
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// hold keeps the interim replies from a caller who wants only the result, for a
// moment. The final reply holds all that they would have said, so a quick turn
// takes one message and not three. The methods here need the record's lock.
type hold struct {
	to    *stream // nil when nothing is held
	timer *time.Timer
	bytes int // of the artifacts, those of earlier turns included
}

// acknowledge has the request that began a turn follow it.
func (r *record) acknowledge(req request) {
	if !req.holdInterim || !req.Replies().Wants(true) {
		r.attach(req)
		return
	}
	to := r.join(req)
	r.hold = hold{to: to, bytes: r.resultBytes}
	go r.limitHold(to, time.Now().Add(holdTime)) // So short a timer takes a system call, which the handler need not wait for.
}

// limitHold ends a hold at a deadline. It takes the lock itself.
func (r *record) limitHold(to *stream, deadline time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.hold.to != to {
		return
	}
	if left := time.Until(deadline); left > 0 {
		r.hold.timer = time.AfterFunc(left, func() { r.limitHold(to, deadline) })
	} else {
		r.catchUp()
	}
}

// weigh comes before an update is applied. It ends the hold unless a later
// snapshot would say all that the update does, and still fit in a message.
func (r *record) weigh(event a2a.Event, bytes int) {
	if r.hold.bytes += bytes; event.Artifact == nil || r.hold.bytes > r.room()/holdShare {
		r.catchUp()
	}
}

// holdUnwritten applies a short text that nobody is sent, without writing it. Such
// an update can always be written, and its size has a bound.
func (r *record) holdUnwritten(event a2a.Event) bool {
	update := event.Artifact
	if update == nil || len(r.streams) != 1 || r.streams[0] != r.hold.to || len(update.Metadata)+len(update.Artifact.Metadata) > 0 {
		return false
	}
	a := update.Artifact
	if len(a.Parts) != 1 || a.Parts[0].Kind != a2a.TextPart || len(a.Parts[0].Metadata)+len(a.Extensions) > 0 {
		return false
	}
	most := updateOverhead + maxEscapeBytes*(taskwire.ArtifactSize(a)+2*len(r.state.ID)+len(r.state.ContextID))
	if r.hold.bytes+most > min(r.room()/holdShare, maxUnwrittenBytes) {
		return false
	}
	r.hold.bytes += most
	r.state.Apply(event)
	return true
}

// catchUp ends the hold, if there is one, with the acknowledgement.
func (r *record) catchUp() {
	if to := r.hold.to; to != nil {
		r.sendState(to, false)
	}
}

// endHold is for a stream that is about to get the whole state.
func (r *record) endHold(to *stream) {
	if r.hold.to != to {
		return
	}
	if r.hold.timer != nil {
		r.hold.timer.Stop()
	}
	r.hold = hold{}
}
