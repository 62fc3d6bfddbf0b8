package p2p

import (
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/internal/routines"
)

// Latest holds the newest token of one task, or of one node. The zero value has none.
type Latest struct {
	changed routines.Broadcast

	mu    sync.Mutex
	token []byte
}

// Set replaces the token. Every provider that has an open call with this [Latest] is shown it.
func (l *Latest) Set(token []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.token = token
	l.changed.Wake()
}

// Token returns what [Latest.Set] was last given.
func (l *Latest) Token() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.token
}

// RenewAt returns when to ask for a token's successor: after half of the life
// that it has left, and never at once.
func RenewAt(now, expires time.Time) time.Time {
	return now.Add(max(expires.Sub(now)/2, minRenewPause))
}
