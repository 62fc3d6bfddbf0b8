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

// sighting is what the cards of a component's replicas show.
type sighting struct {
	heard bool
	// ahead is how far ahead the clock is that is furthest off.
	ahead time.Duration
	// outdated says that one of them lacks [trustcard.FeatureControl].
	outdated bool
}

type sightings struct {
	mu sync.Mutex
	of map[trustcard.Component]sighting
}

func (s *sightings) note(card trustcard.Card) {
	s.mu.Lock()
	defer s.mu.Unlock()
	seen := s.of[card.Component]
	if ahead := time.Until(card.IssuedAt); ahead.Abs() >= seen.ahead.Abs() {
		seen.ahead = ahead
	}
	seen.heard, seen.outdated = true, seen.outdated || !card.Has(trustcard.FeatureControl)
	s.of[card.Component] = seen
}

func (s *sightings) get(c trustcard.Component) sighting {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.of[c]
}

func (e *exam) cards(ctx context.Context) {
	if len(e.working) == 0 {
		e.skip("all", "there is no working login to listen with")
		return
	}
	cards := &sightings{of: map[trustcard.Component]sighting{}}
	if err := e.listen(ctx, e.working[0], cards); err != nil {
		e.problem(e.working[0].ID, "could not ask for cards: "+err.Error(), "give the broker this mesh file's ACLs: "+e.reloadAdvice(""))
		return
	}
	for _, c := range e.file.Components {
		seen := cards.get(c.Name)
		switch {
		case seen.heard:
			e.judgeClock(c.ID, seen.ahead, c)
		case owesCard(c):
			e.problem(c.ID, "it sent no Trust Card", "start it with `trustmesh run "+c.ID+"`; if it runs, its log says what it is waiting for")
		default:
			e.skip(c.ID, "it sent no Trust Card, and need not have one")
		}
		e.judgeFeatures(c, seen)
	}
}

func owesCard(c meshfile.Component) bool { return !c.External && c.TrustManager.Enabled }

// listen reads cards as they come, since a registry would drop those from a bad clock.
func (e *exam) listen(ctx context.Context, as meshfile.Component, cards *sightings) error {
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
			cards.note(card)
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
			waiting = waiting || !cards.get(c.Name).heard && owesCard(c)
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
