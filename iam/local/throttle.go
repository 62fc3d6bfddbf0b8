package local

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"
)

// throttle limits attempts for each name in fixed memory. Names share buckets by
// a keyed hash, so a flood of names cannot push another's record out.
type throttle struct {
	interval, window int64 // in milliseconds
	seed             maphash.Seed

	mu sync.Mutex
	// paidAt is when each bucket's attempts will all have been forgiven.
	paidAt [throttleBuckets]int64
}

func newThrottle(burst int64, interval time.Duration) *throttle {
	return &throttle{interval: interval.Milliseconds(), window: burst * interval.Milliseconds(), seed: maphash.MakeSeed()}
}

// take counts an attempt before its outcome is known, or parallel guesses would
// all get in. It returns how long to wait if there is none left.
func (t *throttle) take(name string, now time.Time) (wait time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	bucket, ms := t.bucket(name), now.UnixMilli()
	*bucket = min(max(*bucket, ms), ms+t.window) // The clock may have stepped back.
	if over := *bucket + t.interval - ms - t.window; over > 0 {
		return time.Duration(over) * time.Millisecond
	}
	*bucket += t.interval
	return 0
}

// refund takes back an attempt that was no wrong guess.
func (t *throttle) refund(name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	*t.bucket(name) -= t.interval
}

func (t *throttle) bucket(name string) *int64 {
	return &t.paidAt[maphash.String(t.seed, name)%throttleBuckets]
}

// network names a client. One IPv6 client has a whole /64.
func network(remote string) string {
	address, err := netip.ParseAddr(remote)
	if err != nil {
		return remote
	}
	if address = address.Unmap(); address.Is4() {
		return address.String()
	}
	return netip.PrefixFrom(address, 64).Masked().String()
}
