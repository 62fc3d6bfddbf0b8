package caller

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// receive drops whatever fails a check, and keeps waiting.
func (e *Exchange) receive(ctx context.Context, a arrival, now time.Time) *Failure {
	response, err := a2a.ParseResponse(a.body)
	if err == nil && a.final && !e.unsigned {
		err = e.checkReceipt(a, response.Error != nil)
	}
	if err == nil && !a.final && !e.unsigned && endsTurn(response) {
		err = errors.New("an error or a final state came on the status topic, where no receipt is checked")
	}
	switch {
	case errors.Is(err, registry.ErrRevoked):
		return e.fail(string(identity.Revoked), "is not trusted: %v", err)
	case err != nil:
		e.fault = err
		e.client.drop(e.call.Task, err)
		return nil
	case e.unsigned:
		e.lastHeard = now
		if response.Error != nil {
			return e.refused(response.Error)
		}
		return e.apply(reply{a, response.Event})
	case response.Error != nil:
		return e.weigh(response.Error, a.Instance)
	case !e.acked && e.instance == (trustcard.Instance{}):
		e.instance = a.Instance
	case a.Instance != e.instance:
		e.stopStray(ctx, a, now)
		return nil
	}
	e.acked, e.lastHeard, e.lastLive = true, now, now
	if e.order.passes(a.Seq) {
		return e.apply(reply{a, response.Event})
	}
	e.order.add(reply{a, response.Event}, now)
	return e.drain(now)
}

func endsTurn(r a2a.Response) bool {
	return r.Error != nil || r.Task != nil && r.Task.Status.State.Settled() || r.Status != nil && r.Status.Status.State.Settled()
}

func (e *Exchange) checkReceipt(a arrival, refusal bool) error {
	member := e.client.member
	var request string
	done := make(chan error, 1)
	member.Registry().Resolve(a.size(), func() (err error) {
		request, err = member.VerifyReceipt(a.Receipt, e.call.Agent, e.call.Task, a.body)
		return err
	}, func(err error) { done <- err })
	if err := <-done; err != nil {
		return err
	}
	if !refusal && !e.sent[request] {
		return errors.New("the receipt names a request that we did not send")
	}
	return nil
}

// weigh decides whether an error ends the turn. After the acknowledgement it
// answers only a repeat or a follow-up, and the task itself goes on.
func (e *Exchange) weigh(refusal *a2a.Error, from trustcard.Instance) *Failure {
	reason := identity.Reason(refusal.Reason())
	switch {
	case e.acked && from == e.instance && refusal.Code == a2a.CodeTaskNotFound:
		return e.fail(taskwire.ReasonLost, "no longer holds the task")
	case e.acked:
		e.fault = refusal
		return nil
	case reason == identity.Replayed: // The broker delivered one message twice.
		return nil
	case e.retries < transientRetries && mayPass(reason):
		e.retries, e.repeatIn, e.fault = e.retries+1, transientPause, refusal
		return nil
	}
	return e.refused(refusal)
}

// mayPass reports whether a refusal can have a passing cause. A chain also counts
// as broken when the card of a hop's signer is late, as it can be in a large mesh.
func mayPass(reason identity.Reason) bool {
	return reason == taskwire.ReasonFull || reason == identity.UnknownIssuer || reason == identity.UnknownKey ||
		reason == identity.BrokenChain || reason == identity.RevocationsStale
}

func (e *Exchange) refused(refusal *a2a.Error) *Failure {
	return &Failure{Agent: e.call.Agent.ID(), Reason: cmp.Or(refusal.Reason(), "refused"), Refusal: refusal}
}

// stopStray cancels the copy of the task that a repeat started on another replica.
// The cancel may be lost too, so it goes again while the copy is heard from.
func (e *Exchange) stopStray(ctx context.Context, a arrival, now time.Time) {
	last, known := e.strays[a.Instance]
	if a.final || now.Sub(last) < firstRepeat || !known && len(e.strays) >= maxStrays || a.Instance == (trustcard.Instance{}) {
		return
	}
	if e.strays == nil {
		e.strays = map[trustcard.Instance]time.Time{}
	}
	e.strays[a.Instance] = now
	e.followUp(ctx, a2a.CancelTask, a.Instance)
}

func (e *Exchange) drain(now time.Time) *Failure {
	for e.result == nil {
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

func digestOf(task *a2a.Task) string {
	if task == nil {
		return ""
	}
	return taskwire.Get[string](task.Metadata, taskwire.KeyDigest)
}

func (e *Exchange) lacksChunks(task *a2a.Task) bool {
	digest := digestOf(task)
	return digest != "" && digest != taskwire.Digest(e.state.Artifacts)
}

// apply turns every reply into a later snapshot or an update of our own task.
func (e *Exchange) apply(r reply) *Failure {
	later := &a2a.Task{Status: e.state.Status}
	switch event := r.event; {
	case event.Artifact != nil:
		event.Artifact.TaskID, event.Artifact.ContextID = e.state.ID, e.state.ContextID
		e.emit(event)
	case event.Status != nil:
		later.Status = event.Status.Status
	case event.Message != nil && r.final:
		later.Artifacts = e.state.Clone().Artifacts
		later.Artifacts = append(later.Artifacts, a2a.Artifact{ID: event.Message.ID, Parts: event.Message.Parts})
		later.Status = a2a.Status{State: a2a.StateCompleted, Time: e.client.member.Now()}
	case event.Message != nil:
		later.Status = a2a.Status{State: a2a.StateWorking, Message: event.Message}
	default:
		later, e.wantState = event.Task, false
		e.state.ContextID = cmp.Or(e.state.ContextID, later.ContextID)
		// Whoever cancels is owed the state, and may never have seen the chunks.
		if e.lacksChunks(later) && e.call.Request.Method != a2a.CancelTask {
			return e.fail(taskwire.ReasonIncomplete, "sent a result too large to fetch again, and part of it was lost: send the task anew")
		}
	}
	switch settled := later.Status.State.Settled(); {
	case r.final && (settled || e.call.Request.Method == a2a.GetTask):
		e.result = &Result{Task: e.state, Instance: e.instance, Receipt: r.Receipt, Body: r.body}
	case r.final && !e.unsigned:
		return e.fail(taskwire.ReasonIncomplete, "ended its turn with the task still %s", later.Status.State)
	case !r.final && settled: // Only a reply with a receipt may end the turn.
		later.Status = e.state.Status
	}
	for _, event := range e.state.Catchup(later) {
		e.emit(event)
	}
	if e.size > taskwire.MaxResultBytes {
		return e.fail(taskwire.ReasonIncomplete, "sent a result past the limit of %d bytes", taskwire.MaxResultBytes)
	}
	if e.result != nil {
		e.adoptFinal(later, r.event.Task != nil && !e.unsigned)
	}
	return nil
}

// adoptFinal makes the result exactly what the receipt covers.
func (e *Exchange) adoptFinal(final *a2a.Task, whole bool) {
	e.state.Status, e.state.Metadata = final.Status, final.Metadata
	switch {
	case e.lacksChunks(final):
		e.state.Artifacts = nil
	case digestOf(final) != "":
		delete(e.state.Metadata, taskwire.KeyDigest)
	case len(final.Artifacts) > 0 || whole:
		e.state.Artifacts = final.Artifacts
	}
}

func (e *Exchange) emit(event a2a.Event) {
	if event.Artifact != nil {
		e.size += taskwire.ArtifactSize(event.Artifact.Artifact)
	}
	e.state.Apply(event)
	e.events = append(e.events, event)
}
