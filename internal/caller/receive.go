package caller

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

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

// receive drops whatever fails a check, and keeps waiting.
func (e *Exchange) receive(ctx context.Context, a arrival, now time.Time) *Failure {
	if a.signal {
		return e.hearSignal(a, now)
	}
	response, request, err := e.read(a)
	switch {
	case errors.Is(err, registry.ErrRevoked):
		return e.fail(string(identity.Revoked), "is not trusted: %v", err)
	case err != nil:
		e.fault = err
		e.client.drop(e.call.Task, err)
		return nil
	case e.unsigned && response.Error != nil:
		return e.refused(response.Error)
	case e.unsigned:
		e.liveness.hear(now)
		return e.apply(reply{a, response.Event})
	case response.Error != nil:
		return e.hearRefusal(response.Error, refusal{a.Instance, request, identity.Reason(response.Error.Reason())}, now)
	case !e.acked && (e.instance == a.Instance || e.instance == trustcard.Instance{}):
		e.acknowledge(ctx, a.Instance, now)
	case a.Instance != e.instance:
		if !a.final {
			e.stopStray(ctx, a.Instance, now)
		}
		return nil
	}
	e.liveness.hear(now)
	if e.order.passes(a.Seq) {
		return e.apply(reply{a, response.Event})
	}
	e.order.add(reply{a, response.Event}, now)
	return e.drain(now)
}

func (e *Exchange) hearSignal(a arrival, now time.Time) *Failure {
	var signal taskwire.Signal
	switch err := strictjson.Unmarshal(a.body, &signal); {
	case err != nil:
		e.client.drop(e.call.Task, err)
	case signal.Offer != nil:
		return e.hearOffer(signal, now)
	case signal.Renewed:
		e.renewal.confirm(signal.Request)
	}
	return nil
}

// read also returns the jti that a final reply's receipt names.
func (e *Exchange) read(a arrival) (response a2a.Response, request string, err error) {
	response, err = a2a.ParseResponse(a.body)
	switch {
	case err != nil || e.unsigned:
	case a.final:
		request, err = e.checkReceipt(a)
		if err == nil && response.Error == nil && !e.sent[request] {
			err = errors.New("the receipt names a request that we did not send")
		}
	case endsTurn(response):
		err = errors.New("an error or a final state came on the status topic, where no receipt is checked")
	}
	return response, request, err
}

func endsTurn(r a2a.Response) bool {
	return r.Error != nil || r.Task != nil && r.Task.Status.State.Settled() || r.Status != nil && r.Status.Status.State.Settled()
}

func (e *Exchange) checkReceipt(a arrival) (request string, err error) {
	member := e.client.member
	done := make(chan error, 1)
	member.Registry().Resolve(a.size(), func() (err error) {
		request, err = member.VerifyReceipt(a.Receipt, e.call.Agent, e.call.Task, a.body)
		return err
	}, func(err error) { done <- err })
	err = <-done
	return request, err
}

func (e *Exchange) drain(now time.Time) *Failure {
	for e.transcript.final == nil {
		r, ok := e.order.pop(now)
		if !ok {
			break
		}
		if failure := e.apply(r); failure != nil {
			return failure
		}
	}
	return nil
}

// closeGap skips what has not come in time, if a later snapshot covers it. One
// that holds only a digest covers nothing, so the missing replies get longer.
func (e *Exchange) closeGap(now time.Time) (bool, *Failure) {
	age := e.order.gapAge(now)
	jumped := age > reorderWindow && e.order.skipTo(func(r reply) bool {
		return r.snapshot() && (digestOf(r.event.Task) == "" || age > e.client.cfg.SilenceTimeout/3)
	})
	if !jumped {
		return false, nil
	}
	return true, e.drain(now)
}

func (e *Exchange) apply(r reply) *Failure {
	if task := r.event.Task; task != nil {
		e.liveness.wantState = false
		// The agent passes on a sub-task's reason, which would say that this task never ran.
		if taskwire.Get[string](task.Metadata, taskwire.KeyReason) == taskwire.ReasonUnreachable {
			task.Metadata = taskwire.With(task.Metadata, taskwire.KeyReason, taskwire.ReasonSubTask)
		}
	}
	if err := e.transcript.add(r, e.unsigned, e.client.member.Now); err != nil {
		return e.fail(taskwire.ReasonIncomplete, "%v", err)
	}
	return nil
}
