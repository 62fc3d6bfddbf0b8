package history

import (
	"slices"
	"strings"
)

func (c *checker) checkEnd(task string) {
	sights := c.seen[task]
	end, over := c.end(task)
	switch {
	case !over:
		c.found(EndState, "%s (%s) is still %s", task, sights[0].Job, sights[len(sights)-1].State)
		return
	case !slices.ContainsFunc(sights, func(e Event) bool { return e.Final }):
		c.found(EndState, "%s (%s) could not be read at the end", task, end.Job)
	}
	for _, e := range sights {
		if (ended(e.State) || e.Since.After(end.At)) && (e.State != end.State || e.Reason != end.Reason || e.Answer != end.Answer) {
			c.found(EndState, "%s (%s) was %s (%s) with %.80q, and then %s (%s) with %.80q", task, end.Job, end.State, end.Reason, end.Answer, e.State, e.Reason, e.Answer)
			return
		}
	}
}

// checkUnreachable holds agent_unreachable to its word. A job that may have run
// must fail with another reason.
func (c *checker) checkUnreachable(task string) {
	end, _ := c.end(task)
	if end.Reason != "agent_unreachable" {
		return
	}
	if runs := c.job(end.Job).runs; len(runs) > 0 {
		c.found(FalseReport, "%s ended as agent_unreachable, and %s ran it", end.Job, runs[0].Replica)
	}
}

// checkAnswer wants the beginning of one run's answer, and all of it once completed.
func (c *checker) checkAnswer(about Event, answer, state string) (ok bool) {
	run, count, err := readAnswer(answer)
	origin, ran := c.runs[run]
	root, _, _ := strings.Cut(origin.Job, "/")
	switch sent := c.job(about.Job).sent; {
	case strings.Contains(answer, ForgedText):
		c.found(Forgery, "the answer to %s holds a forged reply", about.Job)
	case err != nil:
		c.found(StreamOrder, "the answer to %s %v", about.Job, err)
	case count > 0 && (!ran || root != about.Job):
		c.found(StreamOrder, "the answer to %s is from the run %s, which is not its own", about.Job, run)
	case state == "completed" && sent != nil && count != sent.Chunks:
		c.found(StreamOrder, "%s completed with %d of %d chunks", about.Job, count, sent.Chunks)
	default:
		return true
	}
	return false
}

// checkStream lets a stream start over only for another run's answer, or to agree
// with a task that was cut short. Any other would have a client print a chunk twice.
func (c *checker) checkStream(stream Event) {
	var answer string
	for i, update := range stream.Updates {
		if update.Replace {
			before, _, _ := strings.Cut(answer, "#")
			cutShort := i == len(stream.Updates)-1 && ended(stream.State) && stream.State != "completed"
			if answer != "" && strings.HasPrefix(update.Text, before+"#") && !cutShort {
				c.found(StreamOrder, "the stream of %s started over with the same run", stream.Job)
				return
			}
			answer = ""
		}
		if answer += update.Text; !c.checkAnswer(stream, answer, "") {
			return
		}
	}
	if stream.Error == "" && !ended(stream.State) && stream.State != "input-required" {
		c.found(StreamOrder, "the stream of %s stopped at %q, with no error", stream.Job, stream.State)
	}
	c.checkAnswer(stream, answer, stream.State)
}
