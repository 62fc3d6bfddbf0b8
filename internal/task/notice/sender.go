package notice

import (
	"context"
	"errors"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Sender batches one member's notices. It is safe for concurrent use.
type Sender struct {
	member   *identity.Member
	audience func(subject string) []trustcard.Component
	group    *routines.Group
	passes   fair.Passes
	wake     routines.Signal

	mu      sync.Mutex
	pending map[queue][]entry
}

// queue keeps the signers apart, so that one's flood displaces no other's notices.
type queue struct{ subject, signer string }

type entry struct {
	Ended
	moot func() bool
}

// NewSender returns a sender. audience says who is to hear of a subject's turns.
func NewSender(ctx context.Context, member *identity.Member, audience func(subject string) []trustcard.Component) *Sender {
	s := &Sender{
		member: member, audience: audience, group: routines.NewGroup(ctx), passes: fair.NewPasses(),
		wake: routines.NewSignal(), pending: map[queue][]entry{},
	}
	s.group.Go(s.run)
	return s
}

// Send queues a notice, and never waits. If moot is set and reports true when the
// batch goes out, the notice is left out.
func (s *Sender) Send(subject string, ended Ended, moot func() bool) {
	if s.member.Settings().Disabled || ended.Turn == "" {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	q := queue{subject, ended.Signer}
	if len(s.pending[q]) >= maxPending {
		s.member.Logger().Warn("dropped the notice of a turn's end, so its tokens last until they expire", zap.String("about", subject))
		return
	}
	s.pending[q] = append(s.pending[q], entry{ended, moot})
	s.wake.Raise()
}

// Close sends what is queued, and stops.
func (s *Sender) Close() {
	s.group.Stop()
	s.flush(context.WithoutCancel(s.group.Context()))
}

func (s *Sender) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		}
		if !routines.Sleep(ctx, batchDelay) {
			return
		}
		if s.member.Conn().Connected() {
			s.flush(context.WithoutCancel(ctx))
		} else {
			s.wake.Raise()
		}
	}
}

func (s *Sender) flush(ctx context.Context) {
	s.mu.Lock()
	pending := s.pending
	s.pending = map[queue][]entry{}
	s.mu.Unlock()
	for q, entries := range pending {
		var all []Ended
		for _, e := range entries {
			if e.moot == nil || !e.moot() {
				all = append(all, e.Ended)
			}
		}
		audience := slices.DeleteFunc(s.audience(q.subject), s.deaf)
		for chunk := range slices.Chunk(all, maxPerMessage) {
			s.deliver(ctx, q.subject, audience, chunk)
		}
	}
}

// deaf reports a component of which every known replica lacks notices.
func (s *Sender) deaf(c trustcard.Component) bool {
	cards := s.member.Registry().CardsOf(c)
	hears := func(card trustcard.Card) bool { return card.Has(trustcard.FeatureControl) }
	return len(cards) > 0 && !slices.ContainsFunc(cards, hears)
}

func (s *Sender) deliver(ctx context.Context, subject string, audience []trustcard.Component, chunk []Ended) {
	err := s.publish(ctx, audience, chunk)
	if errors.Is(err, broker.ErrDisconnected) {
		for _, ended := range chunk {
			s.Send(subject, ended, nil)
		}
	} else if err != nil {
		s.member.Logger().Error("could not announce the end of some turns, so their tokens last until they expire", zap.Error(err))
	}
}

func (s *Sender) publish(ctx context.Context, audience []trustcard.Component, chunk []Ended) error {
	if len(audience) == 0 {
		return nil
	}
	body, err := strictjson.Marshal(batch{chunk})
	if err != nil {
		return err
	}
	signature, err := s.member.SignData(purpose, body)
	if err != nil {
		return err
	}
	for _, to := range audience {
		m := broker.Message{Topic: topic(s.member.Namespace(), to), Body: body, Properties: broker.Properties{
			{Name: propFrom, Value: s.member.Component().ID()},
			{Name: propSignature, Value: signature},
			{Name: fair.PropPass, Value: s.passes.For(to)},
		}}
		if failed := s.member.Conn().Publish(ctx, m); failed != nil {
			err = failed
		}
	}
	return err
}
