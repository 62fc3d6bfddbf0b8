package simulation_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
)

// moment is the true time since the simulation began, on nobody's skewed clock.
type moment = time.Duration

const never = moment(1 << 62)

// history is the record of one seed. It comes from clients, handlers, the regime and
// the wire, and never from inside the product.
type history struct {
	began time.Time

	mu     sync.Mutex
	closed bool

	tasks    []*task
	jobs     map[string]*job
	runs     []*run
	requests []request
	refusals []refusal
	// heard is when a notice of a turn's end first reached a replica.
	heard map[hearing]moment
	// approvals are the times at which the regime attested each user.
	approvals map[string][]moment
	// offsets are how far each replica's clock is ahead.
	offsets map[string]time.Duration
	// The network is calm but for the storm.
	stormFrom, stormUntil moment
	mishaps               map[string]int
}

// task is what a client did and saw. Its user has its name, and no other task.
type task struct {
	name, agent, id string
	plot            plot
	long            bool
	began           moment
	cancelled       moment
	cancelAnswered  moment
	sights          []sight
	errors          []string
}

type sight struct {
	at     moment
	state  a2a.State
	reason string
	// final marks the reading after everything else.
	final bool
}

// job is one message to one agent, and so one turn. Its name starts with its task's.
type job struct {
	name, agent string
	// stolen is the kind of token that the rogue sent it under, if it did.
	stolen tokenKind
	sent   moment
	// ended is when its sender cancelled it or learnt its outcome, and reported when the latter.
	ended, reported moment
	reason          string
}

// run is one call of a handler.
type run struct {
	job, user, replica string
	started, stopped   moment
	interrupted        bool
}

// request is a signed message that its signer has published.
type request struct {
	at    moment
	job   string
	kind  tokenKind
	links []link
	// replica is the one that it names, if any.
	replica string
}

type refusal struct{ taskID, reason string }

type hearing struct{ turn, replica string }

func newHistory() *history {
	return &history{
		began: time.Now(), jobs: map[string]*job{}, heard: map[hearing]moment{}, approvals: map[string][]moment{},
		offsets: map[string]time.Duration{}, mishaps: map[string]int{},
	}
}

// record makes a change under the lock.
func (h *history) record(change func(now moment)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.closed {
		change(time.Since(h.began))
	}
}

// close keeps the mesh's own stop out of the record.
func (h *history) close() { h.record(func(moment) { h.closed = true }) }

func (h *history) count(mishap string) { h.record(func(moment) { h.mishaps[mishap]++ }) }

func (h *history) send(name, agent string, stolen tokenKind) *job {
	j := &job{name: name, agent: agent, stolen: stolen, ended: never, reported: never}
	h.record(func(now moment) { j.sent, h.jobs[name] = now, j })
	return j
}

func (h *history) report(j *job, reason string) {
	h.record(func(now moment) { j.ended, j.reported, j.reason = min(j.ended, now), now, reason })
}

// calm reports whether the storm leaves a span of time alone.
func (h *history) calm(from, to moment) bool { return to < h.stormFrom || from > h.stormUntil }

// taskOf is the name of the task that a job works for, and so of its user.
func taskOf(job string) string {
	name, _, _ := strings.Cut(job, ".")
	return name
}

// end is the first sight of a task's end.
func (t *task) end() (sight, bool) {
	at := slices.IndexFunc(t.sights, func(s sight) bool { return s.state.Ended() })
	if at < 0 {
		return sight{}, false
	}
	return t.sights[at], true
}

// about prints all that there is on one task.
func (h *history) about(name string) string {
	lines := []string{fmt.Sprintf("storm from %s to %s; approvals at %s", h.stormFrom, h.stormUntil, h.approvals[name])}
	add := func(job string, entry any) {
		if taskOf(job) == name {
			lines = append(lines, fmt.Sprintf("%T %+v", entry, entry))
		}
	}
	for _, t := range h.tasks {
		add(t.name, *t)
	}
	for _, j := range h.jobs {
		add(j.name, *j)
	}
	for _, r := range h.runs {
		add(r.job, *r)
	}
	for _, r := range h.requests {
		add(r.job, r)
	}
	return strings.Join(lines, "\n")
}
