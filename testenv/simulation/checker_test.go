package simulation_test

import (
	"slices"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
)

// No mutant reaches these checks, so each is shown a history that has been spoilt.
func TestTheChecksNoticeASpoiltHistory(t *testing.T) {
	for _, c := range []struct {
		name  string
		want  violation
		spoil func(*task, *run)
	}{
		{"nothing amiss", "", func(*task, *run) {}},
		{"two ends", notOneEnd, func(t *task, _ *run) { t.sights[1].state = a2a.StateFailed }},
		{"working again", notOneEnd, func(t *task, _ *run) { t.sights[1].state = a2a.StateWorking }},
		{"no end", notOneEnd, func(t *task, _ *run) { t.sights = []sight{{state: a2a.StateWorking, final: true}} }},
		{"gone at the end", notOneEnd, func(t *task, _ *run) { t.sights = t.sights[:1] }},
		{"a slow cancel", slowCancel, func(t *task, _ *run) { t.cancelled = time.Second }},
		{"another user", asAnotherUser, func(_ *task, r *run) { r.user = admin }},
		{"a start at the backstop", "", func(_ *task, r *run) { r.started, r.stopped = backstop, backstop }},
		{"a start past it", startedAfterEnd, func(_ *task, r *run) { r.started = backstop + time.Millisecond }},
		{"a stop past it", ranOnAfterEnd, func(_ *task, r *run) { r.stopped = backstop + time.Millisecond }},
	} {
		h := oneTask()
		c.spoil(h.tasks[0], h.runs[0])
		found := check(h)
		other := func(f finding) bool { return f.violation != c.want }
		if slices.ContainsFunc(found, other) || c.want != "" && len(found) == 0 {
			t.Errorf("%s: want %q, and got %q", c.name, c.want, found)
		}
	}
}

const backstop = tokenTTL + skewTolerance

// oneTask is a sound history, all in a storm that loses the notice.
func oneTask() *history {
	const end = 9 * time.Second
	h := newHistory()
	h.began, h.stormUntil, h.approvals["t1"] = time.Unix(0, 0), never, []moment{0}
	h.jobs["t1.1"] = &job{name: "t1.1", agent: back, ended: end, reported: end}
	token := link{User: "t1", Turn: "turn", Expires: int64(tokenTTL / time.Second)}
	h.requests = []request{{job: "t1.1", kind: work, replica: "back1", links: []link{token}}}
	h.runs = []*run{{job: "t1.1", user: "t1", replica: "back1", stopped: end}}
	h.tasks = []*task{{name: "t1", plot: finishes, cancelled: never, sights: []sight{
		{at: end, state: a2a.StateCompleted}, {at: time.Minute, state: a2a.StateCompleted, final: true},
	}}}
	return h
}
