package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// record is a task through all its turns. Replies go out under its lock, which
// keeps them in order.
type record struct {
	server *server
	key    taskKey
	user   userKey
	// contextID repeats the state's, for readers without the lock.
	contextID string
	place     place
	// name is unique to the task, which its id is not.
	name string
	// life lasts through all the turns.
	life    context.Context
	endLife context.CancelCauseFunc

	mu           sync.Mutex
	phase        lifecycle.State
	state        a2a.Task
	artifacts    artifactIDs
	resultBytes  int
	history      []a2a.Message
	historyBytes int
	messages     map[string]bool
	streams      []*stream
	hold         hold
	turn         *Task // nil between turns
	waitingSubs  []*Result
	ledger       ledger
	// latest is the user's newest request, whose token lasts longest.
	latest *identity.Request
	// turns holds the request that began each turn, until the task ends.
	turns []*identity.Request
}

func newRecord(s *server, req request) *record {
	contextID := cmp.Or(req.rpc.Message.ContextID, req.Task().String())
	life, endLife := context.WithCancelCause(context.WithoutCancel(s.group.Context()))
	return &record{
		name: req.idempotencyKey, life: life, endLife: endLife,
		server: s, key: req.key(), user: req.userKey(), contextID: contextID, messages: map[string]bool{},
		state: a2a.Task{ID: req.Task().String(), ContextID: contextID},
	}
}

// begin acknowledges a message and runs the handler on it. It needs the lock,
// and a handler's slot.
func (r *record) begin(req request) {
	now := r.server.member.Now()
	r.phase.Apply(lifecycle.Message)
	r.phase.Apply(lifecycle.Accept)
	ctx, stop := context.WithCancelCause(context.WithoutCancel(r.server.group.Context()))
	ctx, ended := r.server.observeTurn(ctx, req)
	task := &Task{record: r, request: req, ctx: ctx, stop: stop, ended: ended, history: slices.Clip(r.history), number: len(r.messages) + 1}
	ctx = taskwire.WithNodeLog(ctx, task.noteNode)
	task.ctx = ctx
	task.newest.Store(req.Request)
	task.startClock(now)
	r.turn, r.streams, r.messages[req.rpc.Message.ID] = task, nil, true
	r.latest, r.turns, r.historyBytes = req.Request, append(r.turns, req.Request), r.historyBytes+req.chainBytes
	r.remember(req.rpc.Message)
	r.state.Status = a2a.Status{State: a2a.StateWorking, Time: now}
	r.acknowledge(req)
	// The table counts this goroutine, and stop waits for it there. It is not in
	// the server's group because a handler may ignore its context.
	go task.run()
}

func (r *record) remember(m a2a.Message) {
	r.history, r.historyBytes = append(r.history, m), r.historyBytes+taskwire.Size(m.Parts, m.Metadata)
}

// settle carries out a step that ends the turn or the task, and tells every
// caller. It needs the lock.
func (r *record) settle(step lifecycle.Step, status a2a.Status, reason string) {
	if status.Message != nil { // It may leave no room for the artifacts.
		r.catchUp()
	}
	if step.Has(lifecycle.EndTurn) {
		r.turn.limit.Stop()
		r.turn.stop(fmt.Errorf("%w: the task is %s", context.Canceled, status.State))
		r.turn.ended(status.State, reason)
		r.turn = nil
	}
	if r.state.Status = r.own(status); reason != "" {
		r.state.Metadata = taskwire.With(r.state.Metadata, taskwire.KeyReason, reason)
	}
	if step.Has(lifecycle.Release) {
		r.release("is " + string(status.State))
		r.history, r.historyBytes, r.latest, r.turns, r.artifacts = nil, 0, nil, nil, artifactIDs{}
	} else if status.Message != nil {
		r.remember(*r.state.Status.Message)
	}
	bytes := r.resultBytes + r.historyBytes + r.account()
	if status.Message != nil {
		bytes += taskwire.Size(status.Message.Parts, status.Message.Metadata)
	}
	r.server.tasks.park(r, step.Next == lifecycle.Waiting, bytes, r.server.member.Now())
	for _, to := range r.streams {
		r.sendState(to, true)
	}
}

// release ends what lasts as long as the task. It needs the lock.
func (r *record) release(how string) {
	r.endLife(fmt.Errorf("%w: the task %s", context.Canceled, how))
	for _, sub := range r.waitingSubs {
		sub.abandon(r.latest)
	}
	r.waitingSubs = nil
}

// forget releases a waiting task that this replica will not go on with.
func (r *record) forget(context.Context) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.release("is no longer held")
}

// own marks a status as this agent's, on this task.
func (r *record) own(status a2a.Status) a2a.Status {
	if status.Time = r.server.member.Now(); status.Message != nil {
		m := *status.Message
		m.ID, m.Role, m.TaskID, m.ContextID = cmp.Or(m.ID, taskwire.NewID()), a2a.RoleAgent, r.state.ID, r.state.ContextID
		status.Message = &m
	}
	return status
}

// cancel needs the lock. The task ends at once, whatever its handler does.
func (r *record) cancel(req request) *a2a.Error {
	step := r.phase.CancelNow()
	if !step.Allowed && r.streamOf(req) == nil {
		return a2a.NewError(a2a.CodeTaskNotCancelable, "The task is already "+string(r.state.Status.State), "task_not_cancelable", r.state.ID)
	}
	if !step.Has(lifecycle.Release) {
		r.attach(req)
		return nil
	}
	if !step.Has(lifecycle.EndTurn) { // Those who followed the last turn have had its final reply.
		r.streams = slices.DeleteFunc(r.streams, func(s *stream) bool { return !s.path.Same(req.Replies()) })
	}
	if req.userKey() == r.user {
		r.latest = req.Request
	}
	r.join(req)
	r.settle(step, a2a.Status{State: a2a.StateCanceled}, "")
	return nil
}

// interrupt fails the task if a turn is running.
func (r *record) interrupt(reason, text string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.turn != nil {
		r.abort(reason, text)
	}
}

// abort fails the running turn. It needs the lock.
func (r *record) abort(reason, text string) {
	r.settle(r.phase.Apply(lifecycle.Abort), taskwire.Remark(a2a.StateFailed, text, r.server.member.Now()), reason)
}

// outcome is the error by which a handler chooses how its turn ends.
type outcome struct{ status a2a.Status }

func (o *outcome) Error() string {
	return "the task is " + string(o.status.State) + ": return this error from the handler"
}

// run calls the handler, and settles the turn however the handler leaves.
func (t *Task) run() {
	s := t.record.server
	defer s.tasks.release()
	growStack()
	if t.record.endIfWithdrawn() {
		return
	}
	returned := false
	defer func() {
		if !returned {
			s.member.Logger().Error("a handler panicked", zap.String("task_id", t.ID()), zap.Any("panic", recover()), zap.StackSkip("stack", 1))
			t.finish(fmt.Errorf("agent %s panicked; its log has the cause", s.mesh.cfg.ID), taskwire.ReasonPanic)
		}
	}()
	t.finish(s.handler(t.ctx, t), "")
	returned = true
}

// growStack gives a new goroutine the stack that signing a receipt takes. Growing
// it step by step from deep inside the signature costs a third as much again.
//
//go:noinline
func growStack() {
	var room [12 << 10]byte
	runtime.KeepAlive(&room)
}

func (t *Task) finish(err error, reason string) {
	r := t.record
	status := a2a.Status{State: a2a.StateCompleted}
	if chosen, ok := errors.AsType[*outcome](err); ok {
		status = chosen.status
	} else if err != nil {
		status = taskwire.Remark(a2a.StateFailed, cmp.Or(err.Error(), "the handler failed"), r.server.member.Now())
		if failed, ok := errors.AsType[*DelegationError](err); ok {
			reason = failed.Reason
			if reason == string(identity.Revoked) || reason == string(identity.TaskEnded) {
				status.State = a2a.StateCanceled // The news may have reached the sub-agent first.
			}
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.turn == t && !r.settleIfWithdrawn() {
		r.settle(r.phase.Apply(lifecycle.Outcome(status.State)), status, reason)
	}
}
