package simulation_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// tally counts how often each case came up. Every case is entered even if it did not,
// since a check that had nothing to judge proves nothing.
type tally map[string]int

func (t tally) note(name string, happened bool) {
	if t[name] += 0; happened {
		t[name]++
	}
}

func (t tally) add(h *history) {
	c := newChecker(h)
	for _, mishap := range []string{messageLost, messageRepeated, messageDelayed, cutOff, stalledAfterOffer, mutedAfterOffer} {
		t[mishap] += h.mishaps[mishap]
	}
	for _, task := range h.tasks {
		t.addTask(c, task)
	}
	refused := map[refusal]bool{}
	for _, r := range h.refusals {
		refused[r] = true
		t.note("a request came late", r.reason == taskwire.ReasonLate)
		t.note("a copy reached its own replica", r.reason == "replayed")
		t.note("a copy reached another replica", r.reason == "wrong_replica")
	}
	for _, j := range h.jobs {
		t.addJob(c, j)
		was := func(reason string) bool { return refused[refusal{stolenTaskID(j.name), reason}] }
		t.note("a kept control token was refused", j.stolen == control && was("control_only"))
		for _, kind := range []tokenKind{work, renewal} {
			kept := "a kept " + string(kind) + " token "
			t.note(kept+"started work", j.stolen == kind && len(c.runsOf[j.name]) > 0)
			t.note(kept+"was refused after its turn", j.stolen == kind && was("task_ended"))
			t.note(kept+"was refused as expired", j.stolen == kind && was("expired"))
		}
	}
}

func (t tally) addTask(c *checker, task *task) {
	end, _ := task.end()
	calm, completed := c.calm(task.began, end.at), end.state == a2a.StateCompleted
	t.note("a task was sent", true)
	for _, p := range slices.Compact(slices.Clone(plots)) {
		t.note("in the calm, a task "+string(p), task.plot == p && calm)
		t.note("in the storm, a task "+string(p), task.plot == p && !calm)
	}
	t.note("in the calm, a long task completed", calm && task.long && completed)
	t.note("in the storm, a long task completed", !calm && task.long && completed)
}

func (t tally) addJob(c *checker, j *job) {
	runs := c.runsOf[j.name]
	t.note("a job was reported unreachable", j.reason == taskwire.ReasonUnreachable)
	t.note("a job of unknown fate did not run", j.reason == taskwire.ReasonUnknown && len(runs) == 0)
	t.note("a job of unknown fate had run", j.reason == taskwire.ReasonUnknown && len(runs) > 0)
	t.note("a job ran at both replicas of front", j.agent == front && len(runs) > 1)
	t.note("an at-most-once job was sent again", j.agent == back && j.stolen == "" &&
		len(slices.DeleteFunc(slices.Clone(c.requestsOf[j.name]), func(r request) bool { return r.kind != work })) > 1)
	for _, r := range runs {
		links := c.requestsOf[j.name][0].links
		root := c.jobOfTurn[links[0].Turn]
		outlasted, afterEnd := r.stopped-r.started > 2*tokenTTL, r.stopped-root.ended
		t.note("work two hops away outlasted its first token", j.stolen == "" && len(links) == 3 && outlasted)
		t.note("work was delegated under a renewed token", j.stolen == "" && j.sent-root.sent > 2*tokenTTL)
		t.note("stolen work was stopped by its turn's end", j.stolen != "" && r.interrupted && afterEnd.Abs() < noticeWithin)
		t.note("work went on to the backstop, its notice lost", r.interrupted && afterEnd > noticeWithin+longestDelay)
	}
}

func (t tally) missing() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(t)), func(name string) bool { return t[name] > 0 })
}

func (t tally) String() string {
	var out strings.Builder
	for _, name := range slices.Sorted(maps.Keys(t)) {
		fmt.Fprintf(&out, "\n%7d %s", t[name], name)
	}
	return out.String()
}
