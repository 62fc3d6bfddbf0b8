package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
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
	state        a2a.Task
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
	member := r.server.member
	ctx, stop := context.WithCancelCause(context.WithoutCancel(r.server.group.Context()))
	ctx, ended := r.server.observeTurn(ctx, req)
	task := &Task{record: r, request: req, ctx: ctx, stop: stop, ended: ended, history: slices.Clip(r.history), number: len(r.messages) + 1}
	ctx = taskwire.WithNodeLog(ctx, task.noteNode)
	task.ctx = ctx
	r.turn, r.streams, r.messages[req.rpc.Message.ID] = task, nil, true
	r.latest, r.turns, r.historyBytes = req.Request, append(r.turns, req.Request), r.historyBytes+req.chainBytes
	r.remember(req.rpc.Message)
	r.state.Status = a2a.Status{State: a2a.StateWorking, Time: member.Now()}
	r.acknowledge(req)
	// The table counts this goroutine, and stop waits for it there. It is not in
	// the server's group because a handler may ignore its context.
	go task.run()
}

func (r *record) remember(m a2a.Message) {
	r.history, r.historyBytes = append(r.history, m), r.historyBytes+taskwire.Size(m.Parts, m.Metadata)
}

// settle ends the turn, if there is one, and tells every caller. It needs the lock.
func (r *record) settle(status a2a.Status, reason string) {
	if status.Message != nil { // It may leave no room for the artifacts.
		r.catchUp()
	}
	if r.turn != nil {
		r.turn.stop(fmt.Errorf("%w: the task is %s", context.Canceled, status.State))
		r.turn.ended(status.State, reason)
		r.turn = nil
	}
	if r.state.Status = r.own(status); reason != "" {
		r.state.Metadata = taskwire.With(r.state.Metadata, taskwire.KeyReason, reason)
	}
	if status.State.Ended() {
		r.release("is " + string(status.State))
		r.history, r.historyBytes, r.latest, r.turns = nil, 0, nil, nil
	} else if status.Message != nil {
		r.remember(*r.state.Status.Message)
	}
	bytes := r.resultBytes + r.historyBytes + r.account()
	if status.Message != nil {
		bytes += taskwire.Size(status.Message.Parts, status.Message.Metadata)
	}
	r.server.tasks.park(r, status.State.Waiting(), bytes, r.server.member.Now())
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
	state := r.state.Status.State
	if state.Ended() && r.streamOf(req) == nil && state != a2a.StateCanceled {
		return a2a.NewError(a2a.CodeTaskNotCancelable, "The task is already "+string(state), "task_not_cancelable", r.state.ID)
	}
	if state.Ended() {
		r.attach(req)
		return nil
	}
	if state.Waiting() { // Those who followed the last turn have had its final reply.
		r.streams = slices.DeleteFunc(r.streams, func(s *stream) bool { return !s.path.Same(req.Replies()) })
	}
	if req.userKey() == r.user {
		r.latest = req.Request
	}
	r.join(req)
	r.settle(a2a.Status{State: a2a.StateCanceled}, "")
	return nil
}

// interrupt fails the task if a turn is running.
func (r *record) interrupt(reason, text string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.turn != nil {
		r.settle(taskwire.Remark(a2a.StateFailed, text, r.server.member.Now()), reason)
	}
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
	if expires := t.request.Expires(); !expires.IsZero() {
		expiry := time.AfterFunc(expires.Sub(s.member.Now()), func() {
			t.finish(errors.New("the user's token expired before the task was done: raise jwt_default_ttl_seconds"), string(identity.Expired))
		})
		defer expiry.Stop()
	}
	if t.record.endIfRevoked() {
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
			if reason = failed.Reason; reason == string(identity.Revoked) {
				status.State = a2a.StateCanceled // The list may have reached the sub-agent first.
			}
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.turn == t && !r.settleIfRevoked() {
		r.settle(status, reason)
	}
}
