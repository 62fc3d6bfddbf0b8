package simulation_test

import (
	"slices"
	"time"
)

const (
	// noticeWithin is how soon after a turn's end the mesh has heard of it.
	noticeWithin = time.Second
	// A grant's end is rounded up to a whole second.
	rounding = time.Second
)

// checkApproval ties tokens to the regime, so that their expiry can serve as a bound:
// one that can start work lasts no longer than a lifetime from its user's last approval.
func (c *checker) checkApproval(r request) {
	token, owner := r.links[0], taskOf(r.job)
	if r.job != "" && token.User != owner {
		c.found(asAnotherUser, "a %s token for %s names %s", r.kind, r.job, token.User)
	}
	if r.kind == control || c.jobs[r.job].stolen == control {
		return
	}
	expires := c.onClockOf(gatewayID+"1", token.Expires)
	backs := func(approved moment) bool { return approved <= r.at && expires <= approved+tokenTTL+rounding }
	if !slices.ContainsFunc(c.approvals[owner], backs) {
		c.found(unapprovedToken, "one for %s lasts until %s, after approvals at %s", r.job, expires, c.approvals[owner])
	}
}

func (c *checker) checkGrant(r *run) {
	switch {
	case c.jobs[r.job].stolen == control:
		c.found(underControlToken, "%s ran %s", r.replica, r.job)
		return
	case r.user != taskOf(r.job):
		c.found(asAnotherUser, "%s ran %s as %s", r.replica, r.job, r.user)
	}
	if until, why := c.allowance(r, r.started); r.started > until {
		c.found(startedAfterEnd, "%s started %s at %s, %s past %s", r.replica, r.job, r.started, r.started-until, why)
	} else if until, why := c.allowance(r, r.stopped); r.stopped > until {
		c.found(ranOnAfterEnd, "%s ran %s until %s, %s past %s", r.replica, r.job, r.stopped, r.stopped-until, why)
	}
}

// allowance is the last moment at which a replica may start a job, or still be at it,
// given the tokens that were sent by some time. It is the earliest of these:
//
//   - for each turn in the job's chain, 1 s after its end, if the network was calm;
//   - for each such turn, the same or the arrival of its notice, if that came later;
//   - the expiry of the job's newest chain plus the tolerated skew, on the replica's
//     clock. That is the backstop for a notice that was lost.
func (c *checker) allowance(r *run, by moment) (until moment, why string) {
	requests := c.requestsOf[r.job]
	why = "the expiry of its tokens"
	for _, sent := range requests {
		if sent.at <= by {
			until = max(until, c.onClockOf(r.replica, expiry(sent.links))+skewTolerance)
		}
	}
	for _, l := range requests[0].links {
		turn := c.jobOfTurn[l.Turn]
		bound := turn.ended + noticeWithin
		heard, delivered := c.heard[hearing{l.Turn, r.replica}]
		switch {
		case c.calm(c.jobOfTurn[requests[0].links[0].Turn].sent, bound):
		case delivered:
			bound = max(bound, heard)
		default:
			continue
		}
		if bound < until {
			until, why = bound, "the notice that "+turn.name+" has ended"
		}
	}
	return until, why
}

// onClockOf is the moment at which a replica's clock shows a time in seconds since 1970.
func (c *checker) onClockOf(replica string, seconds int64) moment {
	return time.Unix(seconds, 0).Sub(c.began) - c.offsets[replica]
}

func expiry(links []link) int64 {
	earliest := links[0].Expires
	for _, hop := range links[1:] {
		if hop.Expires != 0 {
			earliest = min(earliest, hop.Expires)
		}
	}
	return earliest
}
