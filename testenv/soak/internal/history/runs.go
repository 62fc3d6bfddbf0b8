package history

import (
	"slices"
	"strings"
)

func (c *checker) checkForgery(j *job) {
	for _, run := range j.runs {
		switch {
		case j.sent == nil:
			c.found(Forgery, "%s ran %s, which nobody sent", run.Replica, j.name)
		case j.is(Forged):
			c.found(Forgery, "%s ran %s (%s)", run.Replica, j.name, j.sent.Forgery)
		case run.User != j.sent.User:
			c.found(Forgery, "%s ran %s as %s, and %s sent it", run.Replica, j.name, run.User, j.sent.User)
		}
	}
}

// checkReplay also reads the answers, since an agent knows a message by its id
// too, and so would not run a replay that its verifier let through.
func (c *checker) checkReplay(j *job) {
	if !j.is(Replayed) {
		return
	}
	if replica, twice := repeatedReplica(j.runs); twice {
		c.found(Replay, "%s ran %s twice", replica, j.name)
	} else if len(j.runs) > 1 {
		c.found(Replay, "%s ran at %s, and a copy at a second replica, %s", j.name, j.runs[0].Replica, j.runs[1].Replica)
	} else if replica, twice := repeatedReplica(slices.DeleteFunc(slices.Clone(j.answers), refused)); twice {
		c.found(Replay, "%s served two copies of %s", replica, j.name)
	}
}

func refused(answer Event) bool { return answer.Reason != "" }

func repeatedReplica(events []Event) (string, bool) {
	for i, e := range events {
		if slices.ContainsFunc(events[:i], func(earlier Event) bool { return earlier.Replica == e.Replica }) {
			return e.Replica, true
		}
	}
	return "", false
}

// pastBound goes by when a job was sent, so that a slow machine cannot make it
// late. A skewed clock counts from when the user was made, since it dates their key.
func (c *checker) pastBound(j *job) bool {
	if j.sent == nil {
		return false
	}
	revocation, revoked := c.revoked[j.sent.User]
	late := j.sent.At.Sub(revocation.At)
	return revoked && (late > c.MaxAge+c.Revocation || late > c.Revocation && c.calm(revocation.Since, j.sent.At))
}

func (c *checker) checkRevocation(j *job) {
	if len(j.runs) > 0 && c.pastBound(j) {
		c.found(Revocation, "%s ran %s, sent %s after %s was revoked", j.runs[0].Replica, j.name, j.sent.At.Sub(c.revoked[j.sent.User].At), j.sent.User)
	}
}

// checkSecondRuns allows one only on another replica, under the same idempotency
// key, and in the two cases of docs/faults.md: the caller repeated a message that
// was not acknowledged in time, or a gateway took the task over.
func (c *checker) checkSecondRuns(j *job) {
	if len(j.runs) < 2 || j.sent == nil || j.is(Replayed) || j.is(Forged) {
		return
	}
	second, last := j.runs[1], j.runs[len(j.runs)-1]
	switch replica, twice := repeatedReplica(j.runs); {
	case twice:
		c.found(SecondRun, "%s ran %s twice", replica, j.name)
	case slices.ContainsFunc(j.runs, func(run Event) bool { return run.Key != last.Key }):
		c.found(SecondRun, "the runs of %s have different idempotency keys", j.name)
	case c.mayBeTakenOver(j, last):
	case j.heard != nil && j.heard.At.Sub(j.sent.At) < c.FirstRepeat:
		c.found(SecondRun, "%s was acknowledged in time, and no gateway took it over", j.name)
	case second.At.Sub(j.sent.At) < c.FirstRepeat:
		c.found(SecondRun, "%s ran again before a repeat was due", j.name)
	}
}

// mayBeTakenOver is false of a delegated job, since nobody takes over from an agent.
func (c *checker) mayBeTakenOver(j *job, run Event) bool {
	return !strings.Contains(j.name, "/") && slices.ContainsFunc(c.faults, func(f *fault) bool {
		return f.injected.Takeover && f.touches(j.sent.At, run.At)
	})
}
