package caller

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Exchange is one turn of a task. It has no goroutine of its own: Wait does the
// work. Only Cancel may be called from another goroutine.
type Exchange struct {
	client   *Client
	call     Call
	key      identity.ReplyKey
	id       a2a.RequestID
	unsigned bool
	first    broker.Message
	inbox    inbox

	span        trace.Span
	traceparent string

	sent     map[string]bool // the jtis that a receipt may name
	instance trustcard.Instance
	acked    bool
	retries  int
	strays   map[trustcard.Instance]time.Time // when each was last cancelled
	fault    error                            // the latest thing that went wrong without ending the turn

	started, lastHeard, lastSent time.Time
	lastLive                     time.Time // as lastHeard, or when we last lacked the broker or stalled
	lastWatched                  time.Time
	repeatIn                     time.Duration
	wantState, cancelSent        bool

	order  order
	state  *a2a.Task
	size   int
	events []a2a.Event // applied to state, not yet handed over
	result *Result
}

func newExchange(c *Client, call Call) (*Exchange, error) {
	e := &Exchange{
		client: c, call: call, key: identity.NewReplyKey(), inbox: inbox{wake: routines.NewSignal()},
		unsigned: c.cfg.Unsigned != nil && c.cfg.Unsigned(call.Agent.ID()),
		sent:     map[string]bool{}, instance: call.Instance, repeatIn: firstRepeat,
		state: &a2a.Task{ID: call.Task.String(), ContextID: call.Request.Message.ContextID, Status: a2a.Status{State: a2a.StateSubmitted}},
	}
	if e.id = a2a.StringID(call.Task.String()); c.member.Settings().Disabled && !e.unsigned {
		e.id = a2a.StringID(taskwire.NewID()) // See owns.
	}
	if call.Known != nil {
		e.state = call.Known.Clone()
	}
	e.beginSpan()
	var err error
	if e.first, err = e.sign(call.Request, call.Instance); err == nil {
		err = e.first.Check(c.member.Conn().MaxMessageBytes())
	}
	if err != nil {
		observe.EndTurn(e.span, a2a.StateFailed, "")
		return nil, err
	}
	return e, nil
}

// owns reports whether a reply that passed the MAC check is for this exchange.
// With trust off every reply passes, and only the JSON-RPC id tells.
func (e *Exchange) owns(body []byte) bool {
	if !e.client.member.Settings().Disabled {
		return true
	}
	if bytes.HasPrefix(body, []byte(`{"jsonrpc":"2.0","id":`+e.id+",")) { // As our agents write it.
		return true
	}
	var reply struct {
		ID json.RawMessage `json:"id"`
	}
	return strictjson.Unmarshal(body, &reply) == nil && a2a.RequestID(reply.ID) == e.id
}

func (e *Exchange) sign(request a2a.Request, instance trustcard.Instance) (broker.Message, error) {
	request.Version, request.ID, request.TaskID = a2a.V1, e.id, e.call.Task.String()
	if e.unsigned { // Agents that know only the base form speak 0.3.
		request.Version = a2a.V03
	}
	body, err := request.Marshal()
	if err != nil {
		return broker.Message{}, fmt.Errorf("write the request: %w", err)
	}
	signed, err := e.call.Sign(identity.Outgoing{To: e.call.Agent, Instance: instance, Task: e.call.Task, ReplyKey: e.key, Body: body})
	if err == nil { // Even a follow-up begins a stream, if the agent has dropped ours.
		e.sent[signed.ID] = true
	}
	if e.traceparent != "" {
		signed.Properties = append(signed.Properties, broker.Property{Name: observe.Traceparent, Value: e.traceparent})
	}
	if !e.unsigned {
		signed.Properties = append(signed.Properties, broker.Property{Name: fair.PropPass, Value: e.client.passes.For(e.call.Agent)})
	}
	if request.Method == a2a.SendMessage && !e.unsigned {
		signed.Properties = append(signed.Properties, broker.Property{Name: taskwire.PropHoldInterim, Value: "true"})
	}
	return signed.Message, err
}

// Wait sends the request and follows the task to the end of its turn, handing
// each change to onEvent. The error is a [*Failure] unless it is ctx's or
// onEvent's; after those two the task goes on, until Abandon or Close.
func (e *Exchange) Wait(ctx context.Context, onEvent func(a2a.Event) error) (Result, error) {
	timer := time.NewTimer(longSilence) // Each wait sets it.
	defer timer.Stop()
	for {
		for ; len(e.events) > 0; e.events = e.events[1:] {
			if onEvent == nil {
				continue
			}
			if err := onEvent(e.events[0]); err != nil {
				return Result{}, err
			}
		}
		if e.result != nil && e.state.Status.State.Waiting() && e.inbox.cancelled.Load() && e.call.Request.Method != a2a.GetTask {
			e.result = nil // A question that crossed the cancel does not end the task.
		}
		if e.result != nil {
			observe.EndTurn(e.span, e.state.Status.State, taskwire.Get[string](e.state.Metadata, taskwire.KeyReason))
			e.Close()
			return *e.result, nil
		}
		if err := ctx.Err(); err != nil {
			return Result{}, context.Cause(ctx)
		}
		idle, failure := e.step(ctx)
		if failure != nil {
			e.giveUp(ctx, failure)
			return Result{}, failure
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

// step does one piece of work, and says how long there will be no other. It
// reads replies before clocks, so a slow onEvent never looks like a dead agent.
func (e *Exchange) step(ctx context.Context) (time.Duration, *Failure) {
	if failure := e.revoked(); failure != nil {
		return 0, failure
	}
	now := time.Now()
	if e.started.IsZero() {
		e.started, e.lastHeard, e.lastLive, e.acked = now, now, now, e.unsigned
		if err := e.publish(ctx, e.first); err != nil && e.unsigned {
			return 0, e.fail(taskwire.ReasonUnreachable, "could not be sent the request")
		}
	}
	if e.acked && e.inbox.cancelled.Load() && !e.cancelSent {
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
	if !e.acked {
		return e.repeat(ctx, now)
	}
	if jumped, failure := e.closeGap(now); jumped {
		return 0, failure
	}
	return e.watch(ctx, now)
}

// revoked does not rely on the agent, which may be the very one that is no longer trusted.
func (e *Exchange) revoked() *Failure {
	switch list := e.client.member.Registry(); {
	case list.ReplicaRevoked(e.call.Agent, e.instance):
		return e.fail(string(identity.Revoked), "is revoked, or its key is")
	case list.Revoked(registry.RevokedTask, e.call.Task.String()):
		return e.fail(string(identity.Revoked), "had the task %s, which is revoked", e.call.Task)
	}
	return nil
}

// followUp keeps the reply key, so the answer comes in the same sequence.
func (e *Exchange) followUp(ctx context.Context, method a2a.Method, instance trustcard.Instance) {
	request := a2a.Request{Method: method, Metadata: e.call.Request.Metadata}
	if id := e.call.Request.Message.ID; id != "" {
		request.Metadata = taskwire.With(nil, taskwire.KeyFollows, id)
	}
	e.send(ctx, request, instance)
}

// send only notes a fault, since whatever called it will call it again.
func (e *Exchange) send(ctx context.Context, request a2a.Request, instance trustcard.Instance) {
	m, err := e.sign(request, instance)
	if err != nil {
		e.fault, e.lastSent = err, time.Now()
		return
	}
	_ = e.publish(ctx, m)
}

func (e *Exchange) publish(ctx context.Context, m broker.Message) error {
	e.lastSent = time.Now()
	err := e.client.member.Conn().Publish(ctx, m)
	if err != nil {
		e.fault = err
	}
	return err
}

func (e *Exchange) fail(reason, format string, args ...any) *Failure {
	detail := fmt.Sprintf(format, args...)
	if e.fault != nil {
		detail += "; the last fault: " + e.fault.Error()
	}
	return &Failure{Agent: e.call.Agent.ID(), Reason: reason, detail: detail}
}

// giveUp tells an agent that may still be working that nobody is listening. One
// who only looks at a task must not end it, and one that is revoked gets no
// further token.
func (e *Exchange) giveUp(ctx context.Context, failure *Failure) {
	if e.call.Request.Method.Sends() && failure.Refusal == nil && failure.Reason != taskwire.ReasonNotAllowed && failure.Reason != string(identity.Revoked) {
		e.followUp(ctx, a2a.CancelTask, e.instance)
	}
	observe.Fail(e.span, failure.Reason)
	e.Close()
}

// Instance is the replica that holds the task, once it has answered.
func (e *Exchange) Instance() trustcard.Instance { return e.instance }

// Cancel asks the agent to cancel the task. Wait then returns how it ended.
func (e *Exchange) Cancel() { e.inbox.raise(&e.inbox.cancelled) }

// Abandon cancels the task in the background, for a caller that has left Wait.
func (e *Exchange) Abandon() {
	if e.started.IsZero() && e.call.Known == nil && e.call.Request.Method.Sends() {
		e.Close() // Nothing was sent, so there is no task.
		return
	}
	e.Cancel()
	started := e.client.group.Go(func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, e.client.cfg.AckTimeout)
		defer cancel()
		defer e.Close()
		_, _ = e.Wait(ctx, nil) // Nobody is left to tell.
	})
	if !started {
		e.Close()
	}
}

// Close stops listening, and leaves the task as it is.
func (e *Exchange) Close() {
	e.span.End()
	e.client.remove(e)
}
