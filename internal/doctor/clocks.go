package doctor

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	// A clock that keeps time is never this far off, whatever the mesh tolerates.
	maxSkew = 30 * time.Second
	// Cards and Date headers count whole seconds, and take a moment to arrive.
	minSkew = 3 * time.Second
	// A component answers a sync within a second.
	syncRound = 1500 * time.Millisecond
)

// offsets holds how far ahead each component's clock is: of its replicas', the
// one that is furthest off.
type offsets struct {
	mu sync.Mutex
	of map[trustcard.Component]time.Duration
}

func (o *offsets) note(card trustcard.Card) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if ahead := time.Until(card.IssuedAt); ahead.Abs() >= o.of[card.Component].Abs() {
		o.of[card.Component] = ahead
	}
}

func (o *offsets) get(c trustcard.Component) (ahead time.Duration, heard bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	ahead, heard = o.of[c]
	return ahead, heard
}

func (e *exam) cards(ctx context.Context) {
	if len(e.working) == 0 {
		e.skip("all", "there is no working login to listen with")
		return
	}
	clocks := &offsets{of: map[trustcard.Component]time.Duration{}}
	if err := e.listen(ctx, e.working[0], clocks); err != nil {
		e.problem(e.working[0].ID, "could not ask for cards: "+err.Error(), "give the broker this mesh file's ACLs: "+e.reloadAdvice(""))
		return
	}
	for _, c := range e.file.Components {
		switch ahead, heard := clocks.get(c.Name); {
		case heard:
			e.judgeClock(c.ID, ahead, c)
		case owesCard(c):
			e.problem(c.ID, "it sent no Trust Card", "start it with `trustmesh run "+c.ID+"`; if it runs, its log says what it is waiting for")
		default:
			e.skip(c.ID, "it sent no Trust Card, and need not have one")
		}
	}
}

func owesCard(c meshfile.Component) bool { return !c.External && c.TrustManager.Enabled }

// listen reads cards as they come, since a registry would drop those from a bad clock.
func (e *exam) listen(ctx context.Context, as meshfile.Component, clocks *offsets) error {
	conn, err := e.dial(ctx, as)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }() // It only asked.
	ns, end := e.file.Namespace, time.Now().Add(e.Patience)
	ctx, cancel := context.WithDeadline(ctx, end.Add(2*syncRound))
	defer cancel()
	_, err = conn.Subscribe(ctx, broker.Subscription{Filter: ns.Cards(), Handler: func(m broker.Message) {
		if card, err := trustcard.ParseCard(ns, m); err == nil {
			clocks.note(card)
		}
	}})
	for waiting := true; err == nil && waiting && time.Now().Before(end); {
		for _, typ := range []trustcard.Type{trustcard.Gateway, trustcard.IAM, trustcard.Agent, trustcard.Hub, trustcard.Node} {
			if err := conn.Publish(ctx, broker.Message{Topic: ns.SyncAll(typ)}); err != nil {
				return err
			}
		}
		routines.Sleep(ctx, syncRound)
		waiting = false
		for _, c := range e.file.Components {
			_, heard := clocks.get(c.Name)
			waiting = waiting || !heard && owesCard(c)
		}
	}
	return err
}

// judgeClock holds a clock to what a component tolerates.
func (e *exam) judgeClock(subject string, ahead time.Duration, c meshfile.Component) {
	tolerance := c.TrustManager.ClockSkew.Duration()
	limit := max(min(tolerance, maxSkew), minSkew)
	if ahead.Abs() <= limit {
		e.ok(subject, "its clock is within %s of this machine's", limit)
		return
	}
	side := "ahead of"
	if ahead < 0 {
		side = "behind"
	}
	e.problem(subject, fmt.Sprintf("its clock is %s %s this machine's, and tokens are refused past %s", ahead.Abs().Round(time.Second), side, tolerance),
		"set the wrong clock by NTP, as with `timedatectl set-ntp true`; if all others are off alike, it is this machine's")
}
