package front

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/live"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// subTasks are those that one task started through its delegation URL.
type subTasks struct {
	mu      sync.Mutex
	turn    *agent.Task
	turnCtx context.Context
	all     []*subTask // oldest first
}

// subTask has an id of its own, since its client needs one before the mesh has
// taken it. Its owner's lock guards it.
type subTask struct {
	id, agent string
	feed      *live.Feed // of the latest turn
	stop      context.CancelFunc
	state     lifecycle.State
	// question is how it last waited for input, and asked the feed of that turn.
	question *agent.Result
	asked    *live.Feed
	bytes    int
}

func (s *subTasks) begin(ctx context.Context, turn *agent.Task) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.turn, s.turnCtx = turn, ctx
}

// current returns the turn that is running, or nil.
func (s *subTasks) current() *agent.Task {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.turn == nil || s.turnCtx.Err() != nil {
		return nil
	}
	return s.turn
}

// find needs the lock.
func (s *subTasks) find(agentID, id string) (*subTask, error) {
	for _, sub := range s.all {
		if sub.id == id && sub.agent == agentID {
			return sub, nil
		}
	}
	return nil, &a2a.Error{Code: a2a.CodeTaskNotFound, Message: "Task not found"}
}

func (s *subTasks) feed(agentID, id string) (*live.Feed, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sub, err := s.find(agentID, id)
	if err != nil {
		return nil, err
	}
	return sub.feed, nil
}

// send starts a sub-task's turn. That outlives the request, but not our own turn.
func (s *subTasks) send(group *routines.Group, agentID string, request a2a.Request, traceparent string) (*live.Follower, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.turn == nil || s.turnCtx.Err() != nil {
		return nil, &a2a.Error{Code: a2a.CodeUnsupported, Message: "The task is waiting for input, and can delegate again in its next turn"}
	}
	sub, task, err := s.take(agentID, request.Message)
	if err != nil {
		return nil, err
	}
	message := request.Message
	message.TaskID, message.ContextID = task.ID, task.ContextID
	task.History, task.Status = append(task.History, message), a2a.Status{State: a2a.StateSubmitted, Time: time.Now()}
	message.TaskID = ""
	if sub.state.Apply(lifecycle.Message).Next == lifecycle.Answered {
		message.TaskID = sub.question.ID
	}
	ctx, stop := context.WithCancel(observe.Within(s.turnCtx, s.turnCtx, traceparent))
	turn, feed := s.turn, live.New(task)
	sub.asked, sub.feed, sub.stop = sub.feed, feed, stop
	follower := feed.Follow()
	started := group.Go(func(context.Context) {
		defer stop()
		result, err := turn.Call(ctx, agent.Call{
			Agent: agentID, Message: message, Metadata: request.Metadata, OutputModes: request.AcceptedOutputModes,
			OnEvent: func(e a2a.Event) error { feed.Publish(e); return nil },
		})
		s.conclude(sub, turn, result, err)
	})
	if !started {
		feed.Break(&a2a.Error{Code: a2a.CodeServer, Message: "The agent is stopping"})
	}
	return follower, nil
}

// take returns the waiting sub-task that a message answers, or a new one. It
// needs the lock.
func (s *subTasks) take(agentID string, message a2a.Message) (*subTask, *a2a.Task, error) {
	if message.TaskID == "" {
		if s.trim(maxSubTasks - 1); len(s.all) >= maxSubTasks {
			return nil, nil, &a2a.Error{Code: a2a.CodeServer, Message: fmt.Sprintf("%d sub-tasks are open already: finish or cancel some", maxSubTasks)}
		}
		sub := &subTask{id: taskwire.NewID(), agent: agentID}
		s.all = append(s.all, sub)
		return sub, &a2a.Task{ID: sub.id, ContextID: cmp.Or(message.ContextID, s.turn.ContextKey())}, nil
	}
	sub, err := s.find(agentID, message.TaskID)
	if err != nil {
		return nil, nil, err
	}
	task := sub.feed.Snapshot()
	switch {
	case !sub.state.On(lifecycle.Message).Allowed:
		return nil, nil, &a2a.Error{Code: a2a.CodeUnsupported, Message: "The task is " + string(task.Status.State) + " and takes no further message"}
	case cmp.Or(message.ContextID, task.ContextID) != task.ContextID:
		return nil, nil, &a2a.Error{Code: a2a.CodeInvalidParams, Message: "Invalid params: the task belongs to another context"}
	}
	if question := task.Status.Message; question != nil {
		task.History = append(task.History, *question)
	}
	return sub, task, nil
}

// trim drops the oldest ended sub-tasks that do not fit. It needs the lock.
func (s *subTasks) trim(maxCount int) {
	count, bytes := len(s.all), 0
	for _, sub := range s.all {
		bytes += sub.bytes
	}
	s.all = slices.DeleteFunc(s.all, func(sub *subTask) bool {
		drop := sub.state.Ended() && (count > maxCount || bytes > maxSubTaskBytes)
		if drop {
			count, bytes = count-1, bytes-sub.bytes
		}
		return drop
	})
}

// conclude takes the outcome of a sub-task's turn, which our own turn delegated.
func (s *subTasks) conclude(sub *subTask, turn *agent.Task, result *agent.Result, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && slices.Contains(turn.WaitingSubTasks(), sub.question) { // The answer was not taken.
		if sub.state.Apply(lifecycle.Refuse).Has(lifecycle.Restore) {
			sub.feed.Break(refusedAnswer(sub, err))
			sub.feed = sub.asked
			return
		}
		turn.CancelSubTask(sub.question)
		result, err = nil, context.Canceled
	}
	task := sub.feed.Snapshot()
	failure, failed := errors.AsType[*agent.DelegationError](err)
	if failed {
		result = failure.Result
	}
	switch {
	case result != nil:
		task.Status, task.Artifacts, task.Metadata = result.Status, result.Artifacts, result.Metadata
	case errors.Is(err, context.Canceled):
		task.Status = a2a.Status{State: a2a.StateCanceled, Time: time.Now()}
	default:
		if task.Status = taskwire.Remark(a2a.StateFailed, err.Error(), time.Now()); failed {
			task.Metadata = taskwire.With(task.Metadata, taskwire.KeyReason, failure.Reason)
		}
	}
	if sub.state.Apply(lifecycle.Outcome(task.Status.State)).Has(lifecycle.Stop) { // A question has crossed its cancel.
		turn.CancelSubTask(result)
		sub.state.Apply(lifecycle.Stopped)
		task.Status = a2a.Status{State: a2a.StateCanceled, Time: time.Now()}
	}
	task.Status = live.Stamp(task, task.Status)
	sub.question, sub.asked, sub.bytes = nil, nil, 0
	if sub.state == lifecycle.Waiting {
		sub.question = result
	}
	s.trim(maxSubTasks) // Before this result counts, so that it can be read.
	for _, artifact := range task.Artifacts {
		sub.bytes += taskwire.ArtifactSize(artifact)
	}
	for _, m := range task.History {
		sub.bytes += taskwire.Size(m.Parts, m.Metadata)
	}
	sub.feed.Advance(task)
}

func refusedAnswer(sub *subTask, err error) *a2a.Error {
	var reason string
	if failure, ok := errors.AsType[*agent.DelegationError](err); ok {
		reason = failure.Reason
	}
	return a2a.NewError(a2a.CodeServer, "The task still waits for an answer: "+err.Error(), reason, sub.id)
}

// cancel returns once the sub-task counts as cancelled.
func (s *subTasks) cancel(ctx context.Context, agentID, id string) error {
	for {
		running, err := s.stop(agentID, id)
		if running == nil {
			return err
		}
		// The turn may complete after all, and then the cancel is refused.
		if _, err := running.Wait(ctx); err != nil {
			return err
		}
	}
}

// stop returns the sub-task's feed if its turn has yet to end.
func (s *subTasks) stop(agentID, id string) (*live.Feed, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sub, err := s.find(agentID, id)
	if err != nil {
		return nil, err
	}
	task := sub.feed.Snapshot()
	switch step := sub.state.Apply(lifecycle.Cancel); {
	case !step.Allowed:
		return nil, &a2a.Error{Code: a2a.CodeTaskNotCancelable, Message: "The task is already " + string(task.Status.State)}
	case step.Next == lifecycle.Canceling:
		sub.stop()
		return sub.feed, nil
	case step.Has(lifecycle.Stop):
		s.turn.CancelSubTask(sub.question)
		task.Status = a2a.Status{State: a2a.StateCanceled, Time: time.Now()}
		sub.feed, sub.question = live.New(task), nil
	}
	return nil, nil
}
