package reports

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/recent"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

type listener struct {
	member *identity.Member
	heard  func(Entry)
	seen   *recent.Set
	warn   rate.Sometimes
	// shares belongs to the subscription, which gives one message at a time.
	shares map[trustcard.Component]*rate.Limiter
}

// Listen hands over each refusal that a component has reported and signed, until
// stop is called. An ACL that lacks the topic costs one warning, and is no error.
func Listen(ctx context.Context, member *identity.Member, heard func(Entry)) (stop func(), err error) {
	l := &listener{
		member: member, heard: heard, seen: recent.New(maxRemembered, member.Settings().ClockSkew),
		warn: rate.Sometimes{Interval: logInterval}, shares: map[trustcard.Component]*rate.Limiter{},
	}
	stop, err = member.Conn().Subscribe(ctx, broker.Subscription{Filter: member.Namespace().AllRefusals(), Handler: l.hear})
	if _, denied := errors.AsType[*broker.DeniedError](err); denied {
		member.Logger().Warn("this gateway will list only its own refusals; all else works", zap.Error(err))
		return func() {}, nil
	} else if err != nil {
		return nil, fmt.Errorf("listen for refusal reports: %w", err)
	}
	return stop, nil
}

func (l *listener) hear(m broker.Message) {
	from, err := l.admit(m)
	if err != nil {
		l.drop(m, err)
		return
	}
	var signed time.Time
	l.member.Registry().Resolve(m.Size(), func() (err error) {
		signed, err = l.member.VerifyData(purpose, from, m.Body, m.Properties.Get(propSignature))
		return err
	}, func(err error) {
		if err == nil {
			err = l.read(from, signed, m.Body)
		}
		if err != nil {
			l.drop(m, err)
		}
	})
}

// admit makes the checks that cost less than a signature. The ACL vouches for
// the topic, so nobody can use up another's share.
func (l *listener) admit(m broker.Message) (trustcard.Component, error) {
	from, ok := l.member.Namespace().ParseRefusals(m.Topic)
	if _, repeated := m.Properties.Repeated(); !ok || repeated || m.Size() > maxReportBytes {
		return from, fmt.Errorf("its topic names no component, a property appears twice, or it has more than %d bytes", maxReportBytes)
	}
	if l.shares[from] == nil {
		if len(l.shares) >= maxSources {
			clear(l.shares)
		}
		l.shares[from] = rate.NewLimiter(reportsPerSecond, reportBurst)
	}
	if !l.shares[from].AllowN(l.member.Now(), 1) {
		return from, fmt.Errorf("%s sends more than %d reports a second", from, reportsPerSecond)
	}
	return from, nil
}

func (l *listener) read(from trustcard.Component, signed time.Time, body []byte) error {
	var r report
	if err := strictjson.Unmarshal(body, &r); err != nil {
		return err
	}
	instance, err := trustcard.ParseInstance(r.Instance)
	now, until := l.member.Now(), signed.Add(l.member.Settings().ClockSkew+2*sendInterval)
	switch {
	case err != nil:
		return err
	case len(r.Refusals) > maxPerReport:
		return fmt.Errorf("it lists more than %d refusals", maxPerReport)
	case now.After(until):
		return errors.New("it was signed longer ago than the clock skew")
	// With the memory full a repeat counts twice, which is better than losing others' reports.
	case errors.Is(l.seen.Add(from.String()+" "+jws.Digest(body), until, now), recent.ErrSeen):
		return errors.New("it has been heard before")
	}
	for _, refusal := range r.Refusals {
		if refusal.Time.After(now) || refusal.Time.Unix() <= 0 { // A date ahead would keep it at the top of the list.
			refusal.Time = now
		}
		l.heard(Entry{refusal.cleaned(), from, instance})
	}
	return nil
}

func (l *listener) drop(m broker.Message, cause error) {
	l.warn.Do(func() {
		l.member.Logger().Warn("dropped a refusal report", zap.Stringer("topic", m.Topic), zap.Error(cause))
	})
}
