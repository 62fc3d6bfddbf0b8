package simulation_test

import (
	"math/rand/v2"
	"sync"
	"time"
)

// What the network can do to a message or a replica.
const (
	messageLost       = "a message was lost"
	messageRepeated   = "a message was repeated"
	messageDelayed    = "a message was held back"
	cutOff            = "a replica was cut off"
	stalledAfterOffer = "a replica was stalled just after an offer"
	mutedAfterOffer   = "a replica went unheard just after an offer"
)

// outage takes one replica away for longer than a caller waits. One that is cut off
// knows it, and loses its messages. One that is stalled has them all held, both ways,
// and one that is muted only those that it sends. Those two begin with an offer,
// since a request is then on its way.
type outage struct {
	kind          string
	victim        *conn
	pause, length time.Duration
}

// outages has a series for each component.
func (m *mesh) outages(dice *rand.Rand) (all [][]outage) {
	series := func(id string, kinds ...string) {
		var outages []outage
		for _, i := range dice.Perm(len(kinds)) {
			o := outage{kind: kinds[i], victim: m.conns[id][dice.IntN(len(m.conns[id]))]}
			o.pause, o.length = between(dice, time.Second, ackTimeout), between(dice, ackTimeout+time.Second, 2*ackTimeout)
			outages = append(outages, o)
		}
		all = append(all, outages)
	}
	series(front, stalledAfterOffer, mutedAfterOffer, mutedAfterOffer, cutOff)
	series(middle, stalledAfterOffer, mutedAfterOffer, cutOff)
	series(back, stalledAfterOffer, stalledAfterOffer, mutedAfterOffer, cutOff)
	if dice.IntN(3) == 0 { // Tokens may then lapse for want of a renewal.
		all = append(all, []outage{{cutOff, m.conns[gatewayID][0], 2 * tokenTTL, between(dice, ackTimeout, 2*tokenTTL)}})
	}
	return all
}

// storm makes the network rough for as long as the outages take.
func (n *network) storm(all [][]outage) {
	h := n.history
	h.record(func(now moment) { h.stormFrom = now })
	n.locked(func() { n.rough = true })
	var inflicting sync.WaitGroup
	for _, series := range all {
		inflicting.Go(func() {
			for _, o := range series {
				time.Sleep(o.pause)
				o.inflict()
			}
		})
	}
	inflicting.Wait()
	n.locked(func() { n.rough = false })
	time.Sleep(longestDelay)
	h.record(func(now moment) { h.stormUntil = now })
}

func (o outage) inflict() {
	c := o.victim
	if o.kind == cutOff {
		c.history.count(cutOff)
		c.locked(func() { c.cutOff = true })
		time.Sleep(o.length)
		c.reconnect()
		return
	}
	c.locked(func() { c.afterOffer = &o })
	time.Sleep(o.length)
	var left time.Duration
	c.locked(func() { c.afterOffer, left = nil, time.Until(c.mutedUntil) })
	time.Sleep(left)
}

// begin starts a stall or a muting. It needs the network's lock.
func (o outage) begin() {
	c := o.victim
	c.history.count(o.kind)
	c.afterOffer, c.mutedUntil = nil, time.Now().Add(o.length)
	if o.kind == stalledAfterOffer {
		c.deafUntil = c.mutedUntil
	}
}
