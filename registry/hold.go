package registry

import (
	"context"
	"errors"
	"time"

	"github.com/trustmesh/trustmesh/trustcard"
)

// Resolve runs check and passes its result to done, exactly once.
//
// If check fails with an [*UnknownKeyError], Resolve returns at once, asks that
// component for its card, and runs check again on another goroutine when the
// key arrives, for up to two seconds in all. So one message's wait delays no
// other. size is the memory that the wait pins: when too much is held already,
// the first result stands. It waits in the same way for a revocation list that
// is being fetched, if check fails with the error of [Registry.RevocationsCurrentNow].
func (r *Registry) Resolve(size int, check func() error, done func(error)) {
	err := check()
	if !mayPass(err) || r.feed == nil || !r.feed.reserve(size) {
		done(err)
		return
	}
	started := r.feed.group.Go(func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, holdTimeout)
		defer cancel()
		for mayPass(err) && ctx.Err() == nil {
			if unknown := awaited(err); unknown != nil {
				r.await(ctx, unknown)
			} else {
				r.catchUp(ctx)
			}
			err = check()
		}
		r.feed.release(size)
		done(err)
	})
	if !started {
		r.feed.release(size)
		done(err)
	}
}

func mayPass(err error) bool {
	return err != nil && (awaited(err) != nil || errors.Is(err, errCatchingUp))
}

// awaited returns the key worth waiting for, if any. Ids are unique across
// types, so an id with a card of another type will not get one of this type.
func awaited(err error) *UnknownKeyError {
	if unknown, ok := errors.AsType[*UnknownKeyError](err); ok && unknown.OtherType == "" {
		return unknown
	}
	return nil
}

// await returns when the key is listed or ctx ends.
func (r *Registry) await(ctx context.Context, unknown *UnknownKeyError) {
	again := time.NewTimer(0)
	defer again.Stop()
	for {
		changed := r.changed.Next()
		// An empty signature is refused before any arithmetic.
		if awaited(r.Verify(unknown.Component, unknown.KeyID, "", nil)) == nil {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-again.C:
			r.askFor(ctx, unknown)
			again.Reset(askCooldown / 4)
		}
	}
}

func (r *Registry) askFor(ctx context.Context, unknown *UnknownKeyError) {
	ns, signer := r.cfg.Namespace, unknown.Component
	switch {
	case unknown.HasCard:
		r.Sync(ctx, signer)
	case signer.Type() == trustcard.Gateway:
		if r.ask(ctx, ns.Sync(signer), r.feed.strangers) {
			r.suspect(signer)
		} else { // A flood of made-up issuers must not hide a real gateway, and they are few.
			r.ask(ctx, ns.SyncAll(trustcard.Gateway), nil)
		}
	case !r.Crowded():
		r.ask(ctx, ns.Sync(signer), r.feed.strangers)
	case r.want(signer):
		r.ask(ctx, ns.Sync(signer), r.feed.peers)
	}
}

func (f *feed) reserve(size int) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.held >= maxHeld || f.heldBytes+size > maxHeldBytes {
		return false
	}
	f.held, f.heldBytes = f.held+1, f.heldBytes+size
	return true
}

func (f *feed) release(size int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.held, f.heldBytes = f.held-1, f.heldBytes-size
}
