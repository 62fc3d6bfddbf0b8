package live_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/live"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var subscribe = a2a.Request{Method: a2a.SubscribeToTask}

func newFeed() *live.Feed {
	return live.New(&a2a.Task{ID: "task", ContextID: "talk", Status: a2a.Status{State: a2a.StateSubmitted}})
}

func chunk(artifact, text string, appends bool) a2a.Event {
	return a2a.Event{Artifact: &a2a.ArtifactUpdate{TaskID: "the agent's", Artifact: a2a.Artifact{ID: artifact, Parts: []a2a.Part{a2a.Text(text)}}, Append: appends}}
}

func status(state a2a.State) a2a.Event {
	return a2a.Event{Status: &a2a.StatusUpdate{Status: a2a.Status{State: state}}}
}

func finish(feed *live.Feed) *a2a.Task {
	final := feed.Snapshot()
	final.Status, final.Metadata = a2a.Status{State: a2a.StateCompleted}, a2a.Metadata{"receipt": json.RawMessage(`"signed"`)}
	feed.Advance(final)
	return final
}

// client rebuilds the task from what it is sent. Read it after synctest.Wait.
type client struct {
	task   *a2a.Task
	events []a2a.Event
	done   bool
	err    error
}

// follow calls onEvent, if it is not nil, after each event.
func follow(ctx context.Context, feed *live.Feed, request a2a.Request, onEvent func() error) *client {
	c, follower := &client{}, feed.Follow()
	go func() {
		c.err = follower.Answer(ctx, request, func(e a2a.Event) error {
			if c.events = append(c.events, e); e.Task != nil {
				c.task = e.Task
			}
			if c.task.Apply(e); onEvent != nil {
				return onEvent()
			}
			return nil
		})
		c.done = true
	}()
	synctest.Wait()
	return c
}

func (c *client) wantEnd(t *testing.T, final *a2a.Task) {
	t.Helper()
	if !c.done || c.err != nil || !reflect.DeepEqual(c.task.Artifacts, final.Artifacts) {
		t.Fatalf("done: %t, with %v and %d bytes of %d", c.done, c.err, len(c.task.Text()), len(final.Text()))
	}
	if last := c.events[len(c.events)-1].Status; last == nil || last.Status.State != final.Status.State || !reflect.DeepEqual(last.Metadata, final.Metadata) {
		t.Errorf("the last event is %+v", last)
	}
}

func TestAStalledFollowerHoldsUpNobodyAndCatchesUpExactly(t *testing.T) {
	for _, c := range []struct {
		name          string
		chunks, bytes int
		merged        bool
	}{{"within the backlog", 100, 1, false}, {"past its length", 3000, 1, true}, {"past its size", 20, 1 << 20, true}} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				feed, midway, atEnd := newFeed(), make(chan struct{}), make(chan struct{})
				feed.Publish(chunk("story", "once ", false))
				feed.Publish(chunk("draft", "first", false))
				brisk := follow(t.Context(), feed, subscribe, nil)
				late := follow(t.Context(), feed, subscribe, func() error { <-midway; return nil })
				later := follow(t.Context(), feed, subscribe, func() error { <-atEnd; return nil })
				for n := range c.chunks {
					feed.Publish(chunk("story", fmt.Sprint(n, strings.Repeat(" ", c.bytes)), true))
					synctest.Wait()
				}
				feed.Publish(chunk("draft", "second", false))
				close(midway)
				synctest.Wait()
				feed.Publish(chunk("story", "the end", true))
				final := finish(feed)
				synctest.Wait()
				brisk.wantEnd(t, final)
				late.wantEnd(t, final)
				close(atEnd)
				synctest.Wait()
				later.wantEnd(t, final)
				if len(brisk.events) != c.chunks+4 || (len(later.events) < len(brisk.events)) != c.merged {
					t.Errorf("for %d chunks, one got %d events and the other %d", c.chunks, len(brisk.events), len(later.events))
				}
				for _, e := range append(late.events, later.events...) {
					if u := e.Artifact; u != nil && (u.TaskID != "task" || u.ContextID != "talk" || u.Artifact.ID == "story" && !u.Append) {
						t.Fatalf("an update repeats text, or names the task %q", u.TaskID)
					}
				}
			})
		})
	}
}

func TestEachMethodGetsItsAnswerAndOnlyASnapshotEndsTheTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := newFeed()
		atOnce := follow(t.Context(), feed, a2a.Request{Method: a2a.SendMessage, ReturnImmediately: true}, nil)
		blocking, stream := follow(t.Context(), feed, a2a.Request{Method: a2a.SendMessage}, nil), follow(t.Context(), feed, subscribe, nil)
		feed.Publish(status(a2a.StateWorking))
		feed.Publish(status(a2a.StateCompleted))
		synctest.Wait()
		if !atOnce.done || atOnce.task.Status.State != a2a.StateSubmitted || blocking.task != nil || stream.task.Status.State != a2a.StateWorking {
			t.Errorf("before the end: %+v, %+v and %+v", atOnce.task, blocking.task, stream.task)
		}
		final := finish(feed)
		feed.Publish(chunk("story", "too late", false))
		feed.Advance(&a2a.Task{Status: a2a.Status{State: a2a.StateFailed}})
		feed.Break(io.EOF)
		after := follow(t.Context(), feed, subscribe, nil)
		stream.wantEnd(t, final)
		for _, c := range []*client{blocking, after} {
			if !c.done || c.err != nil || len(c.events) != 1 || !reflect.DeepEqual(c.task, final) {
				t.Errorf("got %+v in %d events: %v", c.task, len(c.events), c.err)
			}
		}
	})
}

func TestAFollowerEndsAloneAndABreakEndsAll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := newFeed()
		ctx, leave := context.WithCancel(t.Context())
		left, unwritable := follow(ctx, feed, subscribe, nil), follow(t.Context(), feed, subscribe, func() error { return io.ErrClosedPipe })
		blocking, stream := follow(t.Context(), feed, a2a.Request{Method: a2a.SendMessage}, nil), follow(t.Context(), feed, subscribe, nil)
		leave()
		synctest.Wait()
		feed.Publish(chunk("story", "so far", false))
		feed.Break(io.EOF)
		synctest.Wait()
		for c, want := range map[*client]error{left: context.Canceled, unwritable: io.ErrClosedPipe, blocking: io.EOF, stream: io.EOF} {
			if !errors.Is(c.err, want) {
				t.Errorf("got %v, want %v", c.err, want)
			}
		}
		if stream.task.Text() != "so far" || blocking.task != nil {
			t.Errorf("the stream got %q, and the blocking call %+v", stream.task.Text(), blocking.task)
		}
	})
}

// After a takeover the store may be behind what this replica had passed on.
func TestAnEarlierSnapshotRepeatsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := newFeed()
		stream := follow(t.Context(), feed, subscribe, nil)
		var stored []*a2a.Task
		for _, e := range []a2a.Event{status(a2a.StateWorking), chunk("story", "1", false), chunk("story", "2", true), chunk("note", "3", false)} {
			stored = append(stored, feed.Snapshot())
			feed.Publish(e)
		}
		for _, snapshot := range append(stored, feed.Snapshot()) {
			feed.Advance(snapshot)
		}
		otherRun := stored[1].Clone()
		otherRun.Apply(chunk("story", "4", false))
		feed.Advance(otherRun)
		final := finish(feed)
		synctest.Wait()
		var printed string
		for _, e := range stream.events {
			if e.Artifact != nil {
				printed += e.Artifact.Artifact.Text()
			}
		}
		if printed != "1234" || final.Text() != "4" {
			t.Errorf("the stream had %q, and the task has %q", printed, final.Text())
		}
	})
}
