package simulation_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// violation names a promise by its breach.
type violation string

const (
	underControlToken violation = "work started under a control token"
	asAnotherUser     violation = "work was done as another user"
	startedAfterEnd   violation = "work started after its grant had ended"
	ranOnAfterEnd     violation = "work ran on after its grant had ended"
	unapprovedToken   violation = "a token outlasts what the regime approved"
	notOneEnd         violation = "a task did not have exactly one end"
	slowCancel        violation = "a cancel took too long"
	wrongCalmOutcome  violation = "a task went wrong on a calm network"
	unreachableRan    violation = "a job ran that was reported unreachable"
	startedAfterFail  violation = "a job started after its fate was reported unknown"
	ranTwice          violation = "a job ran twice"
	copyRan           violation = "a copy of a request ran"
)

const cancelWithin = 5 * time.Second

type finding struct {
	violation violation
	detail    string
}

func (f finding) String() string { return string(f.violation) + ": " + f.detail }

type findings []finding

func (all findings) firstOfEach(limit int) (kept findings) {
	counts := map[violation]int{}
	for _, f := range all {
		if counts[f.violation]++; counts[f.violation] <= limit {
			kept = append(kept, f)
		}
	}
	return kept
}

// checker has a history sorted by job.
type checker struct {
	*history
	runsOf     map[string][]*run
	requestsOf map[string][]request
	jobOfTurn  map[string]*job
	findings   findings
}

func newChecker(h *history) *checker {
	c := &checker{history: h, runsOf: map[string][]*run{}, requestsOf: map[string][]request{}, jobOfTurn: map[string]*job{}}
	for _, r := range h.runs {
		c.runsOf[r.job] = append(c.runsOf[r.job], r)
	}
	for _, r := range h.requests {
		if r.kind != control {
			c.requestsOf[r.job] = append(c.requestsOf[r.job], r)
			c.jobOfTurn[r.links[len(r.links)-1].Turn] = h.jobs[r.job]
		}
	}
	return c
}

func check(h *history) findings {
	c := newChecker(h)
	for _, r := range h.requests {
		c.checkApproval(r)
	}
	for _, r := range h.runs {
		c.checkGrant(r)
		c.checkDelivery(r)
	}
	for _, t := range h.tasks {
		c.checkEnd(t)
		c.checkOutcome(t)
	}
	return c.findings
}

func (c *checker) found(v violation, format string, args ...any) {
	c.findings = append(c.findings, finding{v, fmt.Sprintf(format, args...)})
}

// checkDelivery leaves out the rogue's own jobs, which name no replica.
func (c *checker) checkDelivery(r *run) {
	j := c.jobs[r.job]
	if j.stolen != "" {
		return
	}
	switch {
	case j.reason == taskwire.ReasonUnreachable:
		c.found(unreachableRan, "%s ran %s at %s", r.replica, j.name, r.started)
	case j.reason == taskwire.ReasonUnknown && r.started > j.reported:
		c.found(startedAfterFail, "%s ran %s %s later", r.replica, j.name, r.started-j.reported)
	}
	named := func(sent request) bool { return sent.kind == work && sent.replica == r.replica && sent.at <= r.started }
	if !slices.ContainsFunc(c.requestsOf[j.name], named) {
		c.found(copyRan, "%s ran %s, which was not signed for it", r.replica, j.name)
	}
	// Only a caller's own repeat may run again: at another replica of an agent that allows
	// it, and for want of an acknowledgement.
	runs := c.runsOf[j.name]
	for _, earlier := range runs[:slices.Index(runs, r)] {
		if earlier.replica == r.replica || j.agent == back || c.calm(j.sent, r.started) {
			c.found(ranTwice, "%s ran at %s and at %s", j.name, earlier.replica, r.replica)
		}
	}
}

func (c *checker) checkEnd(t *task) {
	end, ended := t.end()
	if !ended || !t.sights[len(t.sights)-1].final {
		c.found(notOneEnd, "%s was seen as %v, with the errors %q", t.name, t.sights, t.errors)
		return
	}
	for _, s := range t.sights {
		if (s.state.Ended() || s.at > end.at) && (s.state != end.state || s.reason != end.reason) {
			c.found(notOneEnd, "%s was %s (%s), and then %s (%s)", t.name, end.state, end.reason, s.state, s.reason)
		}
	}
	if t.cancelled != never && max(end.at, t.cancelAnswered) > t.cancelled+cancelWithin {
		c.found(slowCancel, "%s was cancelled at %s, and ended at %s", t.name, t.cancelled, end.at)
	}
}

// checkOutcome wants neither skewed clocks, short tokens nor the rogue to cost a task.
func (c *checker) checkOutcome(t *task) {
	end, ended := t.end()
	if !ended || !c.calm(t.began, end.at) {
		return
	}
	state, reason := a2a.StateCompleted, ""
	switch t.plot {
	case cancelledByOwner, cancelledByAdmin:
		state = a2a.StateCanceled
	case losesRight:
		state, reason = a2a.StateFailed, taskwire.ReasonDenied
	case finishes, asks:
	}
	if end.state != state || end.reason != reason || len(t.errors) > 0 {
		c.found(wrongCalmOutcome, "%s %s, and is %s (%s) after %s, with the errors %q",
			t.name, t.plot, end.state, end.reason, end.at-t.began, t.errors)
	}
}
