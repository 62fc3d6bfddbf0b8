package notice

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

type listener struct {
	member  *identity.Member
	from    trustcard.Type
	heard   func(trustcard.Component, []Ended)
	senders fair.Holders
}

// Listen hands over each batch that a component of one type has signed, until stop
// is called. An ACL that lacks the topic costs one warning, and is no error.
func Listen(ctx context.Context, member *identity.Member, from trustcard.Type, heard func(trustcard.Component, []Ended)) (stop func(), err error) {
	if member.Settings().Disabled {
		return func() {}, nil
	}
	l, group := &listener{member: member, from: from, heard: heard}, routines.NewGroup(ctx)
	put := fair.Serve(group, member.Logger(), 1, l.hear)
	unsubscribe, err := member.Conn().Subscribe(ctx, broker.Subscription{
		Filter: topic(member.Namespace(), member.Component()).Filter(),
		Handler: func(m broker.Message) {
			if m.Properties.Get(propFrom) != "" { // A hub's topic also has requests for its card.
				put(l.senders.Lane(m.Properties.Get(fair.PropPass)), m)
			}
		},
	})
	if err == nil {
		return func() { unsubscribe(); group.Stop() }, nil
	}
	group.Stop()
	if _, denied := errors.AsType[*broker.DeniedError](err); denied {
		member.Logger().Warn("this replica will not hear when turns end, so their tokens last until they expire", zap.Error(err))
		return func() {}, nil
	}
	return nil, fmt.Errorf("listen for the ends of turns: %w", err)
}

// Follow has a verifier refuse the turns that gateways say have ended, and calls
// changed with each batch once that applies.
func Follow(ctx context.Context, member *identity.Member, verifier *identity.Verifier, changed func([]Ended)) (stop func(), err error) {
	return Listen(ctx, member, trustcard.Gateway, func(gateway trustcard.Component, all []Ended) {
		for _, ended := range all {
			signer, err := gateway, error(nil)
			if ended.Signer != "" {
				signer, err = trustcard.NewComponent(trustcard.Agent, ended.Signer)
			}
			if err == nil {
				err = verifier.EndTurn(signer, ended.Turn, time.Unix(ended.Expires, 0))
			}
			if err != nil {
				member.Logger().Warn("could not note the end of a turn, so its tokens last until they expire", zap.Error(err))
			}
		}
		changed(all)
	})
}

// hear takes a batch however old it is, and however often: an end stays true.
func (l *listener) hear(m broker.Message) {
	from, err := trustcard.NewComponent(l.from, m.Properties.Get(propFrom))
	if err == nil && len(m.Body) > maxBodyBytes {
		err = fmt.Errorf("it has %d bytes, and the limit is %d", len(m.Body), maxBodyBytes)
	}
	if err != nil {
		l.drop(err)
		return
	}
	l.member.Registry().Resolve(m.Size(), func() error {
		_, err := l.member.VerifyData(purpose, from, m.Body, m.Properties.Get(propSignature))
		return err
	}, func(err error) {
		var b batch
		if err == nil {
			b, err = read(m.Body)
		}
		if err != nil {
			l.drop(err)
			return
		}
		l.senders.Learn(m.Properties.Get(fair.PropPass), from)
		l.heard(from, b.Ended)
	})
}

func read(body []byte) (b batch, err error) {
	if err := strictjson.Unmarshal(body, &b); err != nil {
		return b, err
	}
	badTurn := func(e Ended) bool {
		_, err := trustcard.ParseTaskID(e.Turn)
		return err != nil || len(e.Turn) > maxTurnBytes
	}
	if len(b.Ended) > maxPerMessage || slices.ContainsFunc(b.Ended, badTurn) {
		return b, fmt.Errorf("it may list %d turns, each named by up to %d characters of a task id", maxPerMessage, maxTurnBytes)
	}
	return b, nil
}

func (l *listener) drop(cause error) {
	l.member.Logger().Warn("dropped a notice of ended turns", zap.Error(cause))
}
