package history

import (
	"slices"
	"time"
)

// job is all that a history has on one job.
type job struct {
	name                    string
	sent, heard             *Event
	runs, answers, failures []Event
}

// fault lasts from its injection until the mesh has recovered. What has not happened is nil.
type fault struct {
	name                                           string
	injected, felt, healed, recovered, unrecovered *Event
}

// index is a history sorted by subject. Its slices keep the order of first mention.
type index struct {
	jobs    []*job
	byName  map[string]*job
	runs    map[string]Event
	tasks   []string
	seen    map[string][]Event // by task
	streams []Event
	revoked map[string]Event // by user
	faults  []*fault
}

func newIndex(events []Event) *index {
	x := &index{byName: map[string]*job{}, runs: map[string]Event{}, seen: map[string][]Event{}, revoked: map[string]Event{}}
	for _, e := range events {
		switch e.Kind {
		case Sent:
			x.job(e.Job).sent = &e
		case Heard:
			if j := x.job(e.Job); j.heard == nil {
				j.heard = &e
			}
		case Ran:
			j := x.job(e.Job)
			j.runs, x.runs[e.Run] = append(j.runs, e), e
		case Answered:
			j := x.job(e.Job)
			j.answers = append(j.answers, e)
		case Failed:
			j := x.job(e.Job)
			j.failures = append(j.failures, e)
		case Seen:
			if x.seen[e.Task] = append(x.seen[e.Task], e); len(x.seen[e.Task]) == 1 {
				x.tasks = append(x.tasks, e.Task)
			}
		case Streamed:
			x.streams = append(x.streams, e)
		case Revoked:
			x.revoked[e.User] = e
		case Injected:
			x.faults = append(x.faults, &fault{name: e.Fault, injected: &e})
		default:
			x.noteCourse(e)
		}
	}
	return x
}

func (x *index) job(name string) *job {
	if x.byName[name] == nil {
		x.byName[name] = &job{name: name}
		x.jobs = append(x.jobs, x.byName[name])
	}
	return x.byName[name]
}

// noteCourse relies on faults coming one at a time.
func (x *index) noteCourse(e Event) {
	if len(x.faults) == 0 {
		return
	}
	switch f := x.faults[len(x.faults)-1]; e.Kind {
	case Felt:
		f.felt = &e
	case Healed:
		f.healed = &e
	case Recovered:
		f.recovered = &e
	case Unrecovered:
		f.unrecovered = &e
	}
}

// calm reports whether no fault touches a span of time.
func (x *index) calm(from, to time.Time) bool {
	return !slices.ContainsFunc(x.faults, func(f *fault) bool { return f.touches(from, to) })
}

func (f *fault) touches(from, to time.Time) bool {
	return !f.injected.At.After(to) && (f.recovered == nil || f.recovered.At.After(from))
}

func (j *job) is(class Class) bool { return j.sent != nil && j.sent.Class == class }

func ended(state string) bool {
	return slices.Contains([]string{"completed", "failed", "canceled", "rejected"}, state)
}

// end returns the first sight of a task's end.
func (x *index) end(task string) (Event, bool) {
	at := slices.IndexFunc(x.seen[task], func(e Event) bool { return ended(e.State) })
	if at < 0 {
		return Event{}, false
	}
	return x.seen[task][at], true
}
