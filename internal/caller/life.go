package caller

import (
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/trustcard"
)

const canceledText = "the task was cancelled"

// life is the task's state as its caller knows it. Other goroutines may change
// it, so that a turn's authority ends at once, whatever Wait is busy with.
type life struct {
	mu    sync.Mutex
	state lifecycle.State
	// cancelBy is when a cancelled task counts as that without its agent's word.
	cancelBy time.Time
	failure  *Failure
}

func stateAtOpen(call Call) lifecycle.State {
	switch {
	case !call.Request.Method.Sends():
		return lifecycle.Working
	case call.Instance == (trustcard.Instance{}) && call.Request.Message.TaskID == "":
		return lifecycle.New.On(lifecycle.Message).Next
	}
	return lifecycle.Waiting.On(lifecycle.Message).Next
}

func (l *life) interruption() (cancelBy time.Time, failure *Failure) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.cancelBy, l.failure
}

// on applies an event, and carries out the effects that need no message.
func (e *Exchange) on(event lifecycle.Event) lifecycle.Step {
	e.life.mu.Lock()
	step := e.life.state.Apply(event)
	if step.Next == lifecycle.Canceling && e.life.cancelBy.IsZero() {
		e.life.cancelBy = time.Now().Add(cancelGrace)
	}
	e.life.mu.Unlock()
	e.announce(step.Effects)
	return step
}

// takeOutcome applies an agent's last word on a turn, and reports whether that
// stands. It does not where a cancel has overruled it.
func (e *Exchange) takeOutcome(state a2a.State) bool {
	event := lifecycle.Outcome(state)
	e.life.mu.Lock()
	step := e.life.state.Apply(event)
	stands := step.Allowed && step.Next == lifecycle.Working.On(event).Next
	if step.Allowed && !stands && step.Next.Ended() {
		e.life.failure = &Failure{State: step.Next, text: canceledText, event: event, effects: step.Effects}
	}
	e.life.mu.Unlock()
	e.announce(step.Effects)
	return stands
}

// settle ends the turn with a failure, and returns the first that did.
func (e *Exchange) settle(f *Failure) *Failure {
	e.life.mu.Lock()
	if earlier := e.life.failure; earlier != nil {
		e.life.mu.Unlock()
		return earlier
	}
	step := e.life.state.Apply(f.event)
	f.State, f.effects, e.life.failure = step.Next, step.Effects, f
	e.life.mu.Unlock()
	e.announce(step.Effects)
	return f
}

func (e *Exchange) announce(effects lifecycle.Effects) {
	if effects.Has(lifecycle.EndTurn) && e.call.TurnEnded != nil {
		e.call.TurnEnded()
	}
}

// Cancel ends the turn's authority, and asks the agent to stop. Wait then returns
// how the task ended, within a bounded time.
func (e *Exchange) Cancel() {
	e.on(lifecycle.Cancel)
	e.inbox.wake.Raise()
}

// End has Wait give the turn up for a reason.
func (e *Exchange) End(reason, text string) {
	e.interrupt(&Failure{Reason: reason, text: text, event: lifecycle.Abort})
}

// Revoke is [Exchange.End] for a turn that the revocation list covers.
func (e *Exchange) Revoke(text string) {
	e.interrupt(&Failure{Reason: string(identity.Revoked), text: text, event: lifecycle.Revoke})
}

func (e *Exchange) interrupt(f *Failure) {
	_ = e.settle(f) // Wait returns it.
	e.inbox.wake.Raise()
}
