package caller

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// prepared is an attempt, ready to publish.
type prepared struct {
	attempt
	identity.Signed
}

// prepare plans the delivery and signs its first message. It fails for a request
// that cannot be signed or carried.
func (e *Exchange) prepare(now time.Time) (err error) {
	e.delivery = e.client.planDelivery(e.call, now)
	e.delivery.begin(now)
	e.first, err = e.compose(e.delivery.next(now)[0])
	largest := e.first
	if err == nil && e.first.ping {
		largest, err = e.compose(attempt{replica: e.client.member.Instance().String(), startBy: math.MaxInt64})
	}
	if err != nil {
		return err
	}
	return largest.Check(e.client.member.Conn().MaxMessageBytes())
}

func (c *Client) planDelivery(call Call, now time.Time) delivery {
	d := delivery{timeout: c.cfg.AckTimeout, only: call.Instance}
	if !call.Request.Method.Sends() {
		return d
	}
	settings := c.member.Settings()
	d.resent, d.atMostOnce = call.Resent, c.cfg.AtMostOnce != nil && c.cfg.AtMostOnce(call.Agent.ID())
	baseForm := call.BaseForm || settings.BaseForm && c.member.Component().Type() == trustcard.Gateway
	d.addressable = !c.unsigned(call.Agent) && !settings.Disabled && !baseForm
	if !d.addressable {
		return d
	}
	cards := c.member.Registry().CardsOf(call.Agent)
	if call.Instance != (trustcard.Instance{}) {
		cards = slices.DeleteFunc(slices.Clone(cards), func(card trustcard.Card) bool { return card.Instance != call.Instance })
	}
	if slices.ContainsFunc(cards, func(card trustcard.Card) bool { return !card.Has(trustcard.FeatureReplica) }) {
		return d
	}
	d.canPing = len(cards) > 0 || d.atMostOnce
	if o, ok := c.replicas.pick(call.Agent, cards, now); ok && !d.atMostOnce && !o.atMostOnce {
		d.choose(o)
	}
	return d
}

func (e *Exchange) compose(a attempt) (p prepared, err error) {
	p.attempt = a
	if a.ping {
		p.Message, err = e.ping(a.to)
	} else {
		p.Signed, err = e.sign(e.call.Request, a)
	}
	return p, err
}

func (e *Exchange) start(ctx context.Context, now time.Time) *Failure {
	e.started = true
	e.delivery.begin(now)
	e.delivery.due = now.Add(e.delivery.pause)
	if d := e.delivery; d.resent && d.atMostOnce && d.only == (trustcard.Instance{}) {
		return e.fateUnknown()
	}
	err := e.attempt(ctx, e.first)
	e.first = prepared{} // It may be large.
	if !e.unsigned {
		return nil
	}
	if err != nil {
		return e.fail(taskwire.ReasonUnreachable, "could not be sent the request")
	}
	e.acked, e.liveness = true, newLiveness(longSilence, now)
	return nil
}

func (e *Exchange) attempt(ctx context.Context, p prepared) error {
	err := e.publish(ctx, p.Message)
	// A connection that breaks during a write may have got the message out.
	if !p.ping && !errors.Is(err, broker.ErrDisconnected) {
		e.delivery.sent(p.attempt, p.ID)
	}
	return err
}

// deliver sends what is due, freshly signed, until the request is acknowledged.
func (e *Exchange) deliver(ctx context.Context, now time.Time) (time.Duration, *Failure) {
	d := &e.delivery
	if !now.Before(d.deadline) {
		return 0, e.undelivered()
	}
	if !now.Before(d.due) {
		if d.target != nil && d.triedTarget {
			e.client.replicas.forget(e.call.Agent, d.target.replica)
		}
		for _, a := range d.next(now) {
			p, err := e.compose(a)
			if err != nil {
				e.fault = err
				continue
			}
			_ = e.attempt(ctx, p) // The next attempt makes up for it.
		}
	}
	return max(earlier(d.due, d.deadline).Sub(now), time.Millisecond), nil
}

func (e *Exchange) undelivered() *Failure {
	switch {
	case e.call.Instance != (trustcard.Instance{}):
		return e.fail(taskwire.ReasonLost, "no longer runs the replica that held the task: send the task anew")
	case e.delivery.mayHaveStarted():
		return e.fateUnknown()
	}
	return e.fail(taskwire.ReasonUnreachable, "did not answer within %s: check that it is running", e.client.cfg.AckTimeout)
}

func (e *Exchange) fateUnknown() *Failure {
	return e.fail(taskwire.ReasonUnknown, "did not acknowledge the task, which may have run: find out before you send it again")
}

func (e *Exchange) hearOffer(signal taskwire.Signal, now time.Time) *Failure {
	replica, err := trustcard.ParseInstance(signal.Offer.Replica)
	clock := signal.Offer.Clock
	if e.acked || err != nil || replica == (trustcard.Instance{}) || clock < 0 || clock > maxClock.Milliseconds() {
		return nil //nolint:nilerr // An offer that cannot be read is as good as lost.
	}
	o := offer{replica, time.Duration(clock) * time.Millisecond, now, signal.Offer.AtMostOnce}
	e.client.replicas.offered(e.call.Agent, o)
	if !e.delivery.offered(o, signal.Request, now) {
		return e.fateUnknown()
	}
	return nil
}

// hearRefusal decides whether an error ends the turn. After the acknowledgement
// it answers only a repeat or a follow-up, and the task itself goes on.
func (e *Exchange) hearRefusal(fault *a2a.Error, r refusal, now time.Time) *Failure {
	controlled := e.acked || !e.call.Request.Method.Sends()
	switch {
	case r.reason == identity.MissingScope && controlled && !e.allScopes && !e.announces(r.from, trustcard.FeatureControl):
		e.allScopes, e.delivery.due = true, now
		return nil
	case !e.acked:
		e.client.replicas.forget(e.call.Agent, r.from)
		if e.delivery.refused(r, now) {
			return e.refused(fault)
		}
	case r.from != e.instance:
		return nil
	case fault.Code == a2a.CodeTaskNotFound:
		return e.fail(taskwire.ReasonLost, "no longer holds the task")
	case r.reason == identity.MissingScope && e.renewal.waiting():
		return e.refused(fault)
	}
	e.fault = fault
	return nil
}

// acknowledge notes that a replica has taken the request, and cancels it at the others.
func (e *Exchange) acknowledge(ctx context.Context, replica trustcard.Instance, now time.Time) {
	e.acked, e.instance, e.liveness = true, replica, newLiveness(e.client.cfg.SilenceTimeout, now)
	e.on(lifecycle.Accept)
	if e.delivery.target == nil && !e.delivery.addressedSomewhere() {
		return
	}
	e.client.replicas.took(e.call.Agent, replica, now)
	for _, other := range e.delivery.unansweredAt() {
		if other != replica {
			e.stopStray(ctx, other, now)
		}
	}
}
