package caller

import (
	"cmp"
	"context"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Exchange is one turn of a task. It has no goroutine of its own: Wait does the
// work. Only Cancel, Renew and End may be called from another goroutine.
//
// Its parts decide without I/O: delivery until the agent has taken the request,
// liveness from then on, and order and transcript about the replies.
type Exchange struct {
	client   *Client
	call     Call
	key      identity.ReplyKey
	id       a2a.RequestID
	unsigned bool
	inbox    inbox
	life     life

	span        trace.Span
	traceparent string

	delivery   delivery
	liveness   liveness
	order      order
	transcript transcript
	renewal    renewal

	first      prepared
	started    bool
	acked      bool
	instance   trustcard.Instance
	sent       map[string]bool                  // the jtis that a receipt may name
	strays     map[trustcard.Instance]time.Time // when each was last cancelled
	cancelSent bool
	allScopes  bool  // the agent demands more of a control token than we knew
	fault      error // the latest thing that went wrong without ending the turn
}

func newExchange(c *Client, call Call) (*Exchange, error) {
	if call.Request.Method.Sends() {
		call.Turn = cmp.Or(call.Turn, taskwire.NewTurn())
		if call.Instance != (trustcard.Instance{}) { // In A2A, a message that names a task continues it.
			call.Request.Message.TaskID = call.Task.String()
		}
	}
	e := &Exchange{
		client: c, call: call, key: identity.NewReplyKey(), inbox: inbox{wake: routines.NewSignal()},
		id: a2a.StringID(call.Task.String()), unsigned: c.unsigned(call.Agent),
		sent: map[string]bool{}, instance: call.Instance, transcript: newTranscript(call),
	}
	if c.member.Settings().Disabled && !e.unsigned {
		e.id = a2a.StringID(taskwire.NewID()) // See owns.
	}
	e.life.state = stateAtOpen(call)
	e.beginSpan()
	if err := e.prepare(time.Now()); err != nil {
		observe.EndTurn(e.span, a2a.StateFailed, "")
		return nil, err
	}
	return e, nil
}

// Wait sends the request and follows the task to the end of its turn, handing
// each change to onEvent. The error is a [*Failure] unless it is ctx's or
// onEvent's; after those two the task goes on, until Abandon or Close.
func (e *Exchange) Wait(ctx context.Context, onEvent func(a2a.Event) error) (Result, error) {
	timer := time.NewTimer(longSilence) // Each wait sets it.
	defer timer.Stop()
	for {
		if err := e.transcript.handOver(onEvent); err != nil {
			return Result{}, err
		}
		if result, ok := e.conclude(); ok {
			return result, nil
		}
		if err := ctx.Err(); err != nil {
			return Result{}, context.Cause(ctx)
		}
		idle, failure := e.step(ctx, time.Now())
		if failure != nil {
			return Result{}, e.giveUp(failure)
		}
		if idle > 0 {
			timer.Reset(idle)
			select {
			case <-e.inbox.wake:
			case <-timer.C:
			case <-ctx.Done():
			}
		}
	}
}

// conclude closes the exchange if it has a final reply that ends the turn.
func (e *Exchange) conclude() (Result, bool) {
	final, task := e.transcript.final, e.transcript.task
	if final == nil {
		return Result{}, false
	}
	e.transcript.final = nil
	if e.call.Request.Method != a2a.GetTask {
		if !e.takeOutcome(task.Status.State) {
			return Result{}, false
		}
	}
	observe.EndTurn(e.span, task.Status.State, taskwire.Get[string](task.Metadata, taskwire.KeyReason))
	e.Close()
	return Result{Task: task, Instance: e.instance, Receipt: final.Receipt, Body: final.body}, true
}

// step does one piece of work, and says how long there will be no other. It
// reads replies before it judges silence, so a slow onEvent never looks like a
// dead agent. No number of replies can put off a cancel.
func (e *Exchange) step(ctx context.Context, now time.Time) (time.Duration, *Failure) {
	cancelBy, failure := e.life.interruption()
	canceling := !cancelBy.IsZero()
	if failure = cmp.Or(failure, e.revoked()); failure != nil {
		return 0, failure
	}
	if canceling && (!now.Before(cancelBy) || e.neverSent()) {
		return 0, &Failure{event: lifecycle.Abort, text: canceledText}
	}
	if !e.started {
		if failure := e.start(ctx, now); failure != nil {
			return 0, failure
		}
	}
	if e.acked && canceling && !e.cancelSent {
		e.cancelSent = true
		e.followUp(ctx, a2a.CancelTask, e.instance)
	}
	if a, ok := e.inbox.take(); ok {
		return 0, e.receive(ctx, a, now)
	}
	if e.inbox.denied.Load() {
		return 0, e.fail(taskwire.ReasonNotAllowed,
			"is closed to this login by the broker's ACL: list it in the caller's `calls`, then load the new ACLs")
	}
	switch {
	case !e.acked && canceling: // Nothing more is sent, but what is out may still be taken.
		return cancelBy.Sub(now), nil
	case !e.acked:
		return e.deliver(ctx, now)
	}
	if jumped, failure := e.closeGap(now); jumped {
		return 0, failure
	}
	idle, failure := e.watch(ctx, now)
	if failure != nil || canceling {
		return min(idle, cancelBy.Sub(now)), failure
	}
	untilRenewal, failure := e.renew(ctx, now)
	return min(idle, untilRenewal), failure
}

// neverSent reports a message of which no copy is out, so that nothing will answer it.
func (e *Exchange) neverSent() bool {
	return e.call.Request.Method.Sends() && !e.acked && !e.delivery.pending()
}

// revoked does not rely on the agent, which may be the very one that is no longer trusted.
func (e *Exchange) revoked() *Failure {
	switch {
	case e.agentRevoked():
		return e.fail(string(identity.Revoked), "is revoked, or its key is")
	case e.call.Request.Method != a2a.CancelTask && e.client.member.Registry().Revoked(registry.RevokedTask, e.call.Task.String()):
		return e.fail(string(identity.Revoked), "had the task %s, which is revoked", e.call.Task)
	}
	return nil
}

func (e *Exchange) agentRevoked() bool {
	return e.client.member.Registry().ReplicaRevoked(e.call.Agent, e.instance)
}

// Instance is the replica that holds the task, once it has answered.
func (e *Exchange) Instance() trustcard.Instance { return e.instance }

// Close stops listening, and leaves the task as it is.
func (e *Exchange) Close() {
	e.span.End()
	e.client.remove(e)
}
