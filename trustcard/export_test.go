package trustcard

import "time"

// Promote finishes a rotation without the publisher's wait.
func (r *KeyRing) Promote(now time.Time, retain time.Duration) error {
	return r.promote(r.state.Load().next.ID(), now, retain)
}
