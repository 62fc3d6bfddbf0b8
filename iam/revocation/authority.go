// Package revocation keeps a mesh's revocation list and publishes it. It runs in
// the iam component, whose replicas share one database.
//
// [Open] returns the [Authority], and [Authority.Around] adds its management
// operations to a regime. Package registry is the other end.
package revocation

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/revwire"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Authority is the source of a mesh's revocations. It implements [iam.Revoker],
// and is safe for concurrent use.
type Authority struct {
	member *identity.Member
	store  store
	group  *routines.Group
	undo   func()

	asked    routines.Signal
	audience audience
	echoes   sync.Map // a change's signature → the routines.Signal of whoever waits for it

	// publishing keeps this replica's messages in the order of their versions.
	publishing sync.Mutex
	whole      wholeList
}

// Open publishes the list, and goes on doing so until Close. The member must be
// an iam component. database is an SQLite file or a PostgreSQL URL. With trust
// off nothing is published.
func Open(ctx context.Context, member *identity.Member, database string) (*Authority, error) {
	if self := member.Component(); self.Type() != trustcard.IAM {
		return nil, fmt.Errorf("%s may not revoke: only a component of type iam may", self)
	}
	s, err := openStore(ctx, database, member.Namespace().String())
	if err != nil {
		return nil, fmt.Errorf("the revocation list: %w", err)
	}
	a := &Authority{member: member, store: s, group: routines.NewGroup(ctx), undo: func() {}, asked: routines.NewSignal()}
	a.audience.broadcasts = rate.NewLimiter(rate.Every(broadcastInterval), broadcastBurst)
	_, err = s.advance(ctx, member.Now(), func(*sql.Tx, *revwire.Update) error { return nil })
	if err == nil && !member.Settings().Disabled {
		err = a.start(ctx)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the revocation list: %w", err), a.Close())
	}
	return a, nil
}

// Close stops publishing, and closes the database.
func (a *Authority) Close() error {
	a.undo()
	a.group.Stop()
	return a.store.db.Close()
}

// Revoke returns once the entry is stored and the broker has it. It sets At and
// Until itself. A name that cannot be revoked, or a full list, is an [*iam.Error].
func (a *Authority) Revoke(ctx context.Context, revocation registry.Revocation) error {
	_, err := a.revoke(ctx, revocation)
	return err
}

func (a *Authority) revoke(ctx context.Context, e registry.Revocation) (registry.Revocation, error) {
	if err := a.checkRevocable(e); err != nil {
		return e, err
	}
	err := a.change(ctx, func(tx *sql.Tx, u *revwire.Update) (err error) {
		e.At, e.Until = a.member.Now().UTC().Truncate(time.Millisecond), time.Time{}
		if e.Kind == registry.RevokedUser || e.Kind == registry.RevokedTask || e.Kind == registry.RevokedToken {
			e.Until = e.At.Add(a.member.Settings().Retention())
		}
		if e, err = a.store.put(ctx, tx, e); err == nil {
			u.Revocations, err = strictjson.Marshal([]registry.Revocation{e})
		}
		return err
	})
	if e.Kind == registry.RevokedUser {
		// The entry covers all of its millisecond, and must not cover a sign-in after we return.
		routines.Sleep(ctx, min(time.Millisecond, e.At.Add(time.Millisecond).Sub(a.member.Now())))
	}
	return e, err
}

func (a *Authority) lift(ctx context.Context, e registry.Revocation) (lifted registry.Revocation, err error) {
	err = a.change(ctx, func(tx *sql.Tx, u *revwire.Update) (err error) {
		var found bool
		if lifted, found, err = a.store.take(ctx, tx, e); err != nil {
			return err
		} else if !found {
			return iam.Errorf(iam.NotFound, "the list has no entry for the %.20q named %.130q: give its kind, name and idp as `trustmesh revoke list` shows them", e.Kind, e.Name)
		}
		u.Lifted, err = strictjson.Marshal([]registry.Revocation{lifted})
		return err
	})
	return lifted, err
}

// change stores an edit, publishes it, and waits for it to come back: a broker
// may take a message and still deny or lose it.
func (a *Authority) change(ctx context.Context, edit func(*sql.Tx, *revwire.Update) error) error {
	a.publishing.Lock()
	unlock := sync.OnceFunc(a.publishing.Unlock)
	defer unlock()
	u, err := a.store.advance(ctx, a.member.Now(), edit)
	if err != nil || a.member.Settings().Disabled {
		return err
	}
	m, err := a.seal(u)
	if err == nil {
		signature, echo := m.Properties.Get(revwire.PropSignature), routines.NewSignal()
		a.echoes.Store(signature, echo)
		defer a.echoes.Delete(signature)
		err = a.member.Conn().Publish(context.WithoutCancel(ctx), m)
		if unlock(); err == nil {
			err = awaitEcho(ctx, echo, m.Topic)
		}
	}
	if err != nil {
		a.repair()
		return fmt.Errorf("the change is stored, but not yet published: %w", err)
	}
	return nil
}

func awaitEcho(ctx context.Context, echo routines.Signal, topic broker.Topic) error {
	select {
	case <-echo:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(echoTimeout):
		return fmt.Errorf("it did not come back from the broker: let this login publish and subscribe to %s", topic)
	}
}
