package caller

import (
	"maps"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
)

// reply is an authentic reply, read.
type reply struct {
	arrival
	event a2a.Event
}

// snapshot reports whether the reply makes up for any that were lost before it.
func (r reply) snapshot() bool { return r.final || r.event.Task != nil }

// order puts numbered replies in sequence.
type order struct {
	next     uint64
	early    map[uint64]reply
	bytes    int
	gapSince time.Time // when progress last stopped at a missing reply
}

// passes counts a reply that is the next, while none is waiting.
func (o *order) passes(seq uint64) bool {
	if seq != o.next || len(o.early) > 0 {
		return false
	}
	o.next++
	return true
}

// add drops repeats. When too much is waiting it drops all that, for which the
// next snapshot makes up. A final reply has a receipt, so nothing that has only
// a MAC can keep it out by taking its number.
func (o *order) add(r reply, now time.Time) {
	if r.final {
		r.Seq = max(r.Seq, o.next)
	}
	if other, held := o.early[r.Seq]; r.Seq < o.next || held && (other.final || !r.final) {
		return
	} else if held {
		o.bytes -= other.size()
	}
	if o.bytes+r.size() > maxQueuedBytes {
		o.early, o.bytes = nil, 0
	}
	if o.early == nil {
		o.early = map[uint64]reply{}
	}
	o.early[r.Seq], o.bytes = r, o.bytes+r.size()
	if o.gapSince.IsZero() {
		o.gapSince = now
	}
}

// pop returns the next reply in sequence, if it has come.
func (o *order) pop(now time.Time) (reply, bool) {
	r, ok := o.early[o.next]
	if !ok {
		return r, false
	}
	delete(o.early, o.next)
	o.next, o.bytes, o.gapSince = o.next+1, o.bytes-r.size(), now
	if len(o.early) == 0 {
		o.gapSince = time.Time{}
	}
	return r, true
}

func (o *order) gapAge(now time.Time) time.Duration {
	if o.gapSince.IsZero() {
		return 0
	}
	return max(now.Sub(o.gapSince), 1)
}

// skipTo moves on to the latest waiting reply that usable accepts.
func (o *order) skipTo(usable func(reply) bool) bool {
	found := false
	for seq, r := range o.early {
		if seq >= o.next && usable(r) {
			o.next, found = seq, true
		}
	}
	maps.DeleteFunc(o.early, func(seq uint64, r reply) bool {
		if seq < o.next {
			o.bytes -= r.size()
		}
		return seq < o.next
	})
	return found
}
