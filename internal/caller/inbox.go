package caller

import (
	"sync"
	"sync/atomic"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// arrival is a reply whose MAC holds, or that needs none.
type arrival struct {
	identity.Reply
	final  bool
	signal bool
	body   []byte
}

func (a arrival) size() int { return len(a.body) + len(a.Receipt) + 128 }

// inbox is all that other goroutines may touch of an exchange.
type inbox struct {
	wake routines.Signal

	reconnected atomic.Bool
	overflowed  atomic.Bool // the queue has dropped a reply
	denied      atomic.Bool // the broker refused the request
	renewed     atomic.Bool

	mu    sync.Mutex
	queue []arrival
	bytes int
}

// put drops what does not fit. The exchange then fetches the task's state.
func (b *inbox) put(a arrival) {
	b.mu.Lock()
	if b.bytes+a.size() <= maxQueuedBytes {
		b.queue, b.bytes = append(b.queue, a), b.bytes+a.size()
	} else {
		b.overflowed.Store(true)
	}
	b.mu.Unlock()
	b.wake.Raise()
}

func (b *inbox) take() (a arrival, ok bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.queue) == 0 {
		return a, false
	}
	a, b.queue[0] = b.queue[0], arrival{}
	b.queue, b.bytes = b.queue[1:], b.bytes-a.size()
	return a, true
}

func (b *inbox) raise(flag *atomic.Bool) {
	flag.Store(true)
	b.wake.Raise()
}
