// Package live shares one turn of a task with any number of clients, none of
// which can hold up the task or another client.
package live

import (
	"context"
	"slices"
	"sync"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// A follower further behind than this gets the difference in one step.
const (
	maxBacklog      = 1024
	maxBacklogBytes = 16 << 20
)

// Feed is a task and its latest changes. It is safe for concurrent use.
type Feed struct {
	changed routines.Broadcast
	ended   chan struct{}

	mu      sync.Mutex
	task    *a2a.Task
	backlog []a2a.Event
	bytes   int
	first   int // the number of backlog[0]
	over    bool
	err     error
}

// New returns a feed that starts from a task. If that has settled, so has the feed.
func New(task *a2a.Task) *Feed {
	f := &Feed{task: task.Clone(), ended: make(chan struct{})}
	if task.Status.State.Settled() {
		f.end(nil)
	}
	return f
}

func size(e a2a.Event) int {
	switch {
	case e.Artifact != nil:
		return taskwire.ArtifactSize(e.Artifact.Artifact)
	case e.Status != nil && e.Status.Status.Message != nil:
		return taskwire.Size(e.Status.Status.Message.Parts, e.Status.Status.Message.Metadata)
	}
	return 0
}

// Publish applies an update under this task's ids. It skips a status that ends
// the turn: that comes through [Feed.Advance], with the whole task.
func (f *Feed) Publish(e a2a.Event) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.over:
	case e.Artifact != nil:
		update := *e.Artifact
		update.TaskID, update.ContextID = f.task.ID, f.task.ContextID
		f.add(a2a.Event{Artifact: &update})
	case e.Status != nil && !e.Status.Status.State.Settled():
		f.add(a2a.Event{Status: &a2a.StatusUpdate{TaskID: f.task.ID, ContextID: f.task.ContextID, Status: Stamp(f.task, e.Status.Status)}})
	}
}

// Stamp returns a status whose message names the task.
func Stamp(task *a2a.Task, status a2a.Status) a2a.Status {
	if status.Message != nil {
		m := *status.Message
		m.TaskID, m.ContextID, status.Message = task.ID, task.ContextID, &m
	}
	return status
}

func (f *Feed) add(e a2a.Event) {
	f.task.Apply(e)
	f.backlog, f.bytes = append(f.backlog, e), f.bytes+size(e)
	for len(f.backlog) > maxBacklog || f.bytes > maxBacklogBytes {
		f.bytes, f.backlog[0] = f.bytes-size(f.backlog[0]), a2a.Event{}
		f.backlog, f.first = f.backlog[1:], f.first+1
	}
	f.changed.Wake()
}

// Advance moves on to a later snapshot, and ends the feed if that has settled. It
// skips one that followers are already past, or they would get chunks twice.
func (f *Feed) Advance(later *a2a.Task) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.over || !later.Status.State.Settled() && precedes(later, f.task) {
		return
	}
	for _, e := range catchup(f.task, later) {
		f.add(e)
	}
	if f.task = later.Clone(); later.Status.State.Settled() {
		f.end(nil)
	}
}

// precedes reports whether adding to one task's artifacts gives the other's.
func precedes(earlier, task *a2a.Task) bool {
	has := func(t *a2a.Task, id string) bool {
		return slices.ContainsFunc(t.Artifacts, func(a a2a.Artifact) bool { return a.ID == id })
	}
	added := slices.DeleteFunc(earlier.Catchup(task), func(e a2a.Event) bool { return e.Artifact == nil })
	return len(added) > 0 &&
		!slices.ContainsFunc(added, func(e a2a.Event) bool { return !e.Artifact.Append && has(earlier, e.Artifact.Artifact.ID) }) &&
		!slices.ContainsFunc(earlier.Artifacts, func(a a2a.Artifact) bool { return !has(task, a.ID) })
}

// catchup gives the last status the task's metadata, which a stream would
// otherwise never carry.
func catchup(from, to *a2a.Task) []a2a.Event {
	events := from.Catchup(to)
	if n := len(events); n > 0 && events[n-1].Status != nil && to.Status.State.Settled() {
		events[n-1].Status.Metadata = to.Metadata
	}
	return events
}

// Break ends the feed with an error, for a task that can no longer be followed here.
func (f *Feed) Break(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.over {
		f.end(err)
	}
}

func (f *Feed) end(err error) {
	f.over, f.err = true, err
	close(f.ended)
	f.changed.Wake()
}

// Snapshot returns the task as it is now.
func (f *Feed) Snapshot() *a2a.Task {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.task.Clone()
}

// Wait returns the task once it has settled.
func (f *Feed) Wait(ctx context.Context) (*a2a.Task, error) {
	select {
	case <-f.ended:
		return f.Snapshot(), f.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// Follower is one client's place in a feed.
type Follower struct {
	feed *Feed
	seen *a2a.Task
	next int
}

// Follow starts from the task as it is now.
func (f *Feed) Follow() *Follower {
	f.mu.Lock()
	defer f.mu.Unlock()
	return &Follower{f, f.task.Clone(), f.first + len(f.backlog)}
}

// Answer answers a request as its method asks: with the task at once, with the
// task once it has settled, or with the task and then every change.
func (c *Follower) Answer(ctx context.Context, request a2a.Request, reply func(a2a.Event) error) error {
	task := c.seen.Clone()
	if !request.Method.Streams() && !request.ReturnImmediately {
		var err error
		if task, err = c.feed.Wait(ctx); err != nil {
			return err
		}
	}
	if err := reply(a2a.Event{Task: task.WithHistory(request.HistoryLength)}); err != nil || !request.Method.Streams() {
		return err
	}
	for {
		changed := c.feed.changed.Next()
		events, over, broken := c.take()
		for _, e := range events {
			if err := reply(e); err != nil {
				return err
			}
		}
		if over {
			return broken
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (c *Follower) take() (events []a2a.Event, over bool, err error) {
	f := c.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	if c.next < f.first {
		events = catchup(c.seen, f.task)
	} else {
		events = append(events, f.backlog[c.next-f.first:]...)
	}
	for _, e := range events {
		c.seen.Apply(e)
	}
	c.next = f.first + len(f.backlog)
	return events, f.over, f.err
}
