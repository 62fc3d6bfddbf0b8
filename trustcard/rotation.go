package trustcard

import (
	"slices"
	"time"

	"go.uber.org/zap"
)

// tendKeys takes a rotation one step on, and reports whether the card must go
// out again. A fault leaves the current key signing.
func (p *Publisher) tendKeys() (publish bool) {
	ring := p.cfg.Keys
	if ring == nil {
		return false
	}
	now := p.cfg.Now()
	err := ring.Reload()
	switch state := ring.state.Load(); {
	case err != nil:
	case state.next != nil:
		// A replaced PEM file brings a next key whether or not there is room.
		if err = state.roomForNext(now); err == nil {
			publish, err = p.advance(state.next.ID(), now)
		}
	case p.cfg.RotateEvery > 0 && !state.since.IsZero() && now.Sub(state.since) >= p.cfg.RotateEvery:
		_, err = ring.Rotate(now)
	}
	if err == nil {
		p.lastFault = ""
	} else if err.Error() != p.lastFault {
		p.lastFault = err.Error()
		p.cfg.Logger.Error("cannot update the key ring; the current key goes on signing", zap.Error(err))
	}
	return publish || !sameKeys(p.listed, ring.PublicKeys(now))
}

// advance promotes the next key once the broker has carried it for a while.
func (p *Publisher) advance(next string, now time.Time) (publish bool, err error) {
	echo := p.echo.Load()
	if echo == nil || !slices.ContainsFunc(echo.Keys, func(k PublicKey) bool { return k.id == next }) {
		return true, nil
	}
	if p.nextSeen != next {
		p.nextSeen, p.nextSeenAt = next, time.Now()
	}
	if time.Since(p.nextSeenAt) < rotationDelay {
		return false, nil
	}
	if err := p.cfg.Keys.promote(next, now, p.cfg.RetainKeys); err != nil {
		return false, err
	}
	p.cfg.Logger.Info("signing with a new key", zap.String("kid", next))
	return true, nil
}
