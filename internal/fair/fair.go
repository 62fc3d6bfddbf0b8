// Package fair stands between a subscription and costly work. Messages wait in
// lanes, which take turns, and the fullest lane gives way when room runs out. So
// one sender's flood delays and displaces only its own messages, and never makes
// the subscription fall behind.
package fair

import (
	"context"
	"sync"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
)

const (
	maxWaitingBytes = 128 << 20
	// What a message and each property take in memory, beyond their size on the wire.
	messageOverhead, propertyOverhead = 256, 32
)

// Queue is safe for concurrent use.
type Queue struct {
	maxBytes int
	workers  sync.WaitGroup

	mu     sync.Mutex
	ready  sync.Cond
	lanes  map[string]*lane
	turns  []*lane // every lane in lanes, in the order of their turns
	bytes  int
	closed bool
}

type lane struct {
	name    string
	waiting []broker.Message
	bytes   int
}

// Serve has some workers handle messages until the group stops. What
// it returns takes a message for a lane, as [Queue.Put] does, and reports drops.
func Serve(group *routines.Group, log *zap.Logger, workers int, handle func(broker.Message)) (put func(lane string, m broker.Message)) {
	q, meter := Start(workers, maxWaitingBytes, handle), observe.From(group.Context()).Meter
	if !group.Go(func(ctx context.Context) { <-ctx.Done(); q.Close() }) {
		q.Close()
	}
	return func(lane string, m broker.Message) {
		if q.Put(lane, m) {
			meter.FellBehind()
			log.Warn("requests come faster than they can be checked, so the busiest sender's oldest was dropped")
		}
	}
}

// Start has some workers handle messages until Close. At most maxBytes of them wait.
func Start(workers, maxBytes int, handle func(broker.Message)) *Queue {
	q := &Queue{maxBytes: maxBytes, lanes: map[string]*lane{}}
	q.ready.L = &q.mu
	for range workers {
		q.workers.Go(func() {
			for m, ok := q.take(); ok; m, ok = q.take() {
				handle(m)
			}
		})
	}
	return q
}

// Put never waits, and reports whether some lane's oldest message was dropped for
// m. Each name gets equal turns, so a sender must not be able to choose among many.
func (q *Queue) Put(name string, m broker.Message) (dropped bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return false
	}
	l := q.lanes[name]
	if l == nil {
		l = &lane{name: name}
		q.lanes[name], q.turns = l, append(q.turns, l)
	}
	size := weight(m)
	l.waiting, l.bytes, q.bytes = append(l.waiting, m), l.bytes+size, q.bytes+size
	for ; q.bytes > q.maxBytes; dropped = true {
		q.pop(q.fullest(l))
	}
	q.ready.Signal()
	return dropped
}

func weight(m broker.Message) int {
	return m.Size() + messageOverhead + propertyOverhead*len(m.Properties)
}

func (q *Queue) fullest(likely *lane) *lane {
	for i := 0; i < len(q.turns) && 2*likely.bytes < q.bytes; i++ {
		if q.turns[i].bytes > likely.bytes {
			likely = q.turns[i]
		}
	}
	return likely
}

func (q *Queue) pop(l *lane) broker.Message {
	m := l.waiting[0]
	size := weight(m)
	l.waiting[0] = broker.Message{}
	l.waiting, l.bytes, q.bytes = l.waiting[1:], l.bytes-size, q.bytes-size
	return m
}

func (q *Queue) take() (m broker.Message, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for !ok && !q.closed {
		if len(q.turns) == 0 {
			q.ready.Wait()
			continue
		}
		l := q.turns[0]
		if q.turns, ok = q.turns[1:], len(l.waiting) > 0; ok { // Drops may have emptied it.
			m = q.pop(l)
		}
		if len(l.waiting) > 0 {
			q.turns = append(q.turns, l)
		} else {
			delete(q.lanes, l.name)
		}
	}
	return m, ok
}

// Close drops what is waiting, and returns once the workers have.
func (q *Queue) Close() {
	q.mu.Lock()
	q.closed, q.lanes, q.turns = true, nil, nil
	q.ready.Broadcast()
	q.mu.Unlock()
	q.workers.Wait()
}
