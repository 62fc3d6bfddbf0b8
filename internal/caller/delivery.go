package caller

import (
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// offer is a replica's word that it is there, with a reading of its clock.
type offer struct {
	replica    trustcard.Instance
	clock      time.Duration
	heard      time.Time
	atMostOnce bool
}

// clockAt is never ahead of the replica's clock, which was read before we heard
// it. So a deadline made from it comes early, if anything, whatever the skew.
func (o offer) clockAt(t time.Time) time.Duration { return o.clock + t.Sub(o.heard) }

// attempt is one message to send.
type attempt struct {
	// ping asks for an offer, and carries no request.
	ping bool
	// to is whose topic it goes to. The zero value is the one that replicas share.
	to trustcard.Instance
	// replica and startBy are the request's terms of those names.
	replica string
	startBy time.Duration
}

// sending is a request that is out, and that nobody has refused.
type sending struct {
	id string
	// replica is zero unless the request names one.
	replica trustcard.Instance
}

// delivery decides where and when a request is sent, until an agent takes it.
//
// It finds a replica that makes an offer, and signs the request for that one alone,
// with a deadline on that one's clock. So if it has sent no such request, the task
// has not started and never will; and if it has, the task starts in time or never.
// An agent that makes no offers takes the request as it comes.
type delivery struct {
	// addressable is set if the request can name a replica, and canPing if the
	// agent is thought to answer pings. Otherwise the request itself asks for an offer.
	addressable, canPing bool
	atMostOnce           bool
	resent               bool
	// only is the one replica that may take the request, if that is settled.
	only trustcard.Instance

	timeout       time.Duration
	deadline, due time.Time
	pause         time.Duration
	retries       int

	target, spare *offer
	triedTarget   bool
	pinged        bool
	unanswered    []sending
}

// begin starts the time that the request has.
func (d *delivery) begin(now time.Time) { d.deadline = now.Add(d.timeout) }

// lastStart leaves the acknowledgement time to come back.
func (d *delivery) lastStart() time.Time { return d.deadline.Add(-min(d.timeout/10, time.Second)) }

// next returns what to send now, and sets when more is due.
func (d *delivery) next(now time.Time) []attempt {
	if d.spare != nil {
		d.choose(*d.spare)
	}
	d.pause = min(max(2*d.pause, firstRepeat), longestRepeat)
	d.due = now.Add(d.pause)
	switch {
	case d.target == nil:
		return d.search()
	case !now.Before(d.lastStart()):
		return nil
	}
	to := d.target.replica
	attempts := []attempt{{to: to, replica: to.String(), startBy: d.target.clockAt(d.lastStart())}}
	if d.triedTarget && d.only == (trustcard.Instance{}) {
		attempts = append(attempts, d.search()...)
	}
	d.triedTarget = true
	return attempts
}

func (d *delivery) search() []attempt {
	switch {
	case d.canPing:
		d.pinged = true
		return []attempt{{ping: true, to: d.only}}
	case d.atMostOnce && d.only == (trustcard.Instance{}) && d.pending():
		return nil // A repeat could reach another replica.
	case d.addressable:
		return []attempt{{to: d.only, replica: identity.AnyReplica}}
	}
	return []attempt{{to: d.only}}
}

func (d *delivery) choose(o offer) {
	d.target, d.spare, d.triedTarget, d.pause = &o, nil, false, 0
	d.atMostOnce = d.atMostOnce || o.atMostOnce
	if d.atMostOnce {
		d.only = o.replica
	}
}

// sent notes a request that the broker may have.
func (d *delivery) sent(a attempt, id string) {
	s := sending{id: id}
	if a.startBy != 0 {
		s.replica = a.to
	}
	d.unanswered = append(d.unanswered, s)
}

// offered takes an offer, which answers the request id or a ping. It reports false
// if the request must not be sent at all, because it may be running elsewhere.
func (d *delivery) offered(o offer, id string, now time.Time) bool {
	d.unanswered = slices.DeleteFunc(d.unanswered, func(s sending) bool { return s.id == id })
	settled := d.only != (trustcard.Instance{})
	switch {
	case !d.addressable, settled && o.replica != d.only:
	case o.atMostOnce && !settled && (d.resent || d.addressedSomewhere()):
		return !d.resent
	case d.target == nil:
		d.choose(o)
		d.due = now
	case o.replica != d.target.replica && d.spare == nil:
		// The target has just had a repeat, and is passed over unless it answers that.
		d.spare, d.due = &o, earlier(d.due, now.Add(passOverAfter))
	}
	return true
}

// refusal is an error from a replica, which names the request id or none.
type refusal struct {
	from   trustcard.Instance
	id     string
	reason identity.Reason
}

// refused reports whether a refusal ends the delivery.
func (d *delivery) refused(r refusal, now time.Time) bool {
	switch {
	case r.reason == identity.Replayed, r.reason == identity.WrongReplica: // It answers a copy.
		return false
	case r.reason == identity.MissingToken && d.pinged: // That replica knows no pings.
		if d.canPing && d.target == nil {
			d.due = now
		}
		d.canPing = false
		return false
	case r.reason != taskwire.ReasonLate && !mayPass(r.reason):
		d.unanswered = slices.DeleteFunc(d.unanswered, func(s sending) bool { return s.mayBeAt(r.from) })
		return true
	}
	answered := slices.IndexFunc(d.unanswered, func(s sending) bool { return s.id == r.id || r.id == "" && s.mayBeAt(r.from) })
	if answered >= 0 {
		d.unanswered = slices.Delete(d.unanswered, answered, answered+1)
	}
	if r.reason != taskwire.ReasonLate && d.retries >= transientRetries {
		return !d.mayHaveStarted()
	}
	if r.reason != taskwire.ReasonLate {
		d.retries++
	}
	d.target, d.pause, d.due = nil, 0, now.Add(transientPause)
	return false
}

func (s sending) mayBeAt(replica trustcard.Instance) bool {
	return s.replica == replica || s.replica == trustcard.Instance{}
}

// mayPass reports whether a refusal can have a passing cause. A chain also counts
// as broken when the card of a hop's signer is late, as it can be in a large mesh.
func mayPass(reason identity.Reason) bool {
	return reason == taskwire.ReasonFull || reason == identity.UnknownIssuer || reason == identity.UnknownKey ||
		reason == identity.BrokenChain || reason == identity.RevocationsStale
}

// pending reports whether any request is out.
func (d *delivery) pending() bool { return len(d.unanswered) > 0 }

// addressedSomewhere reports whether a request is out that its replica may start.
func (d *delivery) addressedSomewhere() bool {
	return slices.ContainsFunc(d.unanswered, func(s sending) bool { return s.replica != trustcard.Instance{} })
}

// mayHaveStarted is the opposite of "not delivered". A request that names no replica
// counts only under at-most-once delivery: only an agent that makes no offers starts one.
func (d *delivery) mayHaveStarted() bool {
	return d.resent || d.addressedSomewhere() || d.atMostOnce && d.pending()
}

// unansweredAt returns each replica at which a request is out.
func (d *delivery) unansweredAt() (replicas []trustcard.Instance) {
	for _, s := range d.unanswered {
		if !slices.Contains(replicas, s.replica) {
			replicas = append(replicas, s.replica)
		}
	}
	return replicas
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
