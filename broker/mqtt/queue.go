package mqtt

import (
	"sync"

	"github.com/trustmesh/trustmesh/broker"
)

// queue feeds one handler, so that a slow one holds up no other. It has a
// goroutine only while it has messages. Nothing waits for that goroutine, so a
// handler may unsubscribe or close the connection.
type queue struct {
	filter  broker.Filter
	handler func(broker.Message)

	mu                         sync.Mutex
	waiting                    []broker.Message
	bytes                      int
	running, dropping, stopped bool
}

// put reports whether m is the first of a run of messages that do not fit.
func (q *queue) put(m broker.Message) (overflowed bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.stopped {
		return false
	}
	if len(q.waiting) >= maxPendingMessages || q.bytes+m.Size() > maxPendingBytes {
		overflowed, q.dropping = !q.dropping, true
		return overflowed
	}
	q.waiting, q.bytes, q.dropping = append(q.waiting, m), q.bytes+m.Size(), false
	if !q.running {
		q.running = true
		go func() {
			for m, ok := q.take(); ok; m, ok = q.take() {
				q.handler(m)
			}
		}()
	}
	return false
}

func (q *queue) take() (m broker.Message, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) == 0 {
		q.waiting, q.running = nil, false
		return m, false
	}
	m, q.waiting[0] = q.waiting[0], broker.Message{}
	q.waiting, q.bytes = q.waiting[1:], q.bytes-m.Size()
	return m, true
}

func (q *queue) stop() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting, q.stopped = nil, true
}
