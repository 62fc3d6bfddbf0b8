package history

import "slices"

// checkRecovery wants the mesh back in time after each fault, and flawless between them.
func (c *checker) checkRecovery() {
	for _, f := range c.faults {
		switch {
		case f.unrecovered != nil:
			c.found(NoRecovery, "after %q: %s", f.name, f.unrecovered.Error)
		case f.recovered == nil || f.healed == nil:
			c.found(NoRecovery, "the history ends during %q", f.name)
		case f.recovered.At.Sub(f.healed.At) > c.Recovery:
			c.found(NoRecovery, "after %q it took %s", f.name, f.recovered.At.Sub(f.healed.At))
		}
	}
	for _, j := range c.jobs {
		if j.is(Genuine) && len(j.failures) > 0 && c.calm(j.sent.At, j.failures[0].At) {
			c.found(NoRecovery, "with no fault, %s got: %s", j.name, j.failures[0].Error)
		}
	}
	for _, task := range c.tasks {
		end, over := c.end(task)
		j, first := c.job(end.Job), c.job(c.seen[task][0].Job)
		if !over || !j.is(Genuine) || first.sent == nil || end.State == "completed" || end.State == "canceled" && j.sent.Cancel {
			continue
		}
		if c.calm(first.sent.At, end.At) {
			c.found(NoRecovery, "with no fault, %s ended as %s (%s)", end.Job, end.State, end.Reason)
		}
	}
}

// checkSubstance refuses a run that could not have shown a violation.
func (c *checker) checkSubstance() {
	need := func(what string, happened bool) {
		if !happened {
			c.found(NothingProved, "%s", what)
		}
	}
	anyJob := func(match func(*job) bool) bool { return slices.ContainsFunc(c.jobs, match) }
	need("no task was acknowledged and completed", slices.ContainsFunc(c.tasks, func(task string) bool {
		end, _ := c.end(task)
		return end.State == "completed"
	}))
	need("no stream had several updates", slices.ContainsFunc(c.streams, func(stream Event) bool { return len(stream.Updates) > 1 }))
	for _, forgery := range c.Forgeries {
		need("no agent answered the forgery "+forgery, anyJob(func(j *job) bool { return j.is(Forged) && j.sent.Forgery == forgery && len(j.answers) > 0 }))
	}
	need("no replay reached a replica that had run the message", anyJob(func(j *job) bool {
		_, twice := repeatedReplica(j.answers)
		return j.is(Replayed) && len(j.runs) > 0 && twice
	}))
	need("no copy reached another replica than the one that ran the message", anyJob(func(j *job) bool {
		elsewhere := func(e Event) bool { return e.Replica != j.answers[0].Replica }
		return j.is(Replayed) && len(j.runs) > 0 && slices.ContainsFunc(j.answers, elsewhere)
	}))
	need("no agent answered a revoked user after the bound", anyJob(func(j *job) bool { return c.pastBound(j) && len(j.answers) > 0 }))
	need("not every planned fault was injected", len(c.faults) >= c.Faults)
	for _, f := range c.faults {
		need("the fault "+f.name+" had no effect", f.felt != nil)
		need("no job was sent during "+f.name, f.healed == nil || anyJob(func(j *job) bool {
			return j.is(Genuine) && j.sent.At.After(f.injected.At) && j.sent.At.Before(f.healed.At)
		}))
	}
}
