// Package lifecycle is the life of a task, as one table of states, events and
// effects. It does no I/O and reads no clock. An agent, its caller, a gateway and
// a delegation URL each keep a [State], ask [State.On] what an event makes of it,
// and carry out those of the effects that are theirs.
package lifecycle

import "github.com/trustmesh/trustmesh/a2a"

// State is where a task stands. It tells more states apart than A2A does.
type State uint8

// The states. A turn lasts from Submitted or Answered until Waiting or an end.
const (
	// New has had no message.
	New State = iota
	// Submitted has a first message, which no agent has taken yet.
	Submitted
	// Answered has an answer to its question, which its agent has not taken yet.
	Answered
	Working
	// Canceling has lost its authority, and waits to hear how its agent stopped.
	Canceling
	Waiting
	Completed
	Failed
	Canceled
	Rejected
)

// Event is something that happens to a task.
type Event uint8

// The events.
const (
	// Message is one from the task's owner.
	Message Event = iota
	// Accept and Refuse are what the agent does with a message.
	Accept
	Refuse
	// Ask, Complete, Fail, Reject and Stopped are how the agent ends a turn.
	Ask
	Complete
	Fail
	Reject
	Stopped
	// Cancel is someone's request to end the task.
	Cancel
	// Renew is an approved extension of the turn's authority.
	Renew
	// Revoke takes the task's authority away.
	Revoke
	// Abort gives the task up without its agent's word: it is lost, late or denied.
	Abort
)

// Effects are what must be done after an event.
type Effects uint8

// The effects.
const (
	// BeginTurn gives a turn its authority, and delivers its message.
	BeginTurn Effects = 1 << iota
	// Run starts the work.
	Run
	// Extend passes a newer token on to the work.
	Extend
	// EndTurn ends the turn's authority. Every turn that begins has it once.
	EndTurn
	// Stop tells the agent, which may not know, that the task is over.
	Stop
	// Restore takes back an answer, so that the question stands again.
	Restore
	// Release lets go of all that lasts as long as the task. Every task has it once.
	Release
)

// Has reports whether an effect is among these.
func (e Effects) Has(effect Effects) bool { return e&effect != 0 }

// Step is what an event does to a task. One that is not Allowed changes nothing.
type Step struct {
	Allowed bool
	Next    State
	Effects
}

func to(next State, effects Effects) Step { return Step{true, next, effects} }

type row [Abort + 1]Step

// inTurn returns the row of a state in which the turn has authority. A quick
// agent's last word may be the first that its caller hears.
func inTurn(self State, accept, refuse Step) row {
	return row{
		Accept:   accept,
		Refuse:   refuse,
		Ask:      to(Waiting, EndTurn),
		Complete: to(Completed, EndTurn|Release),
		Fail:     to(Failed, EndTurn|Release),
		Reject:   to(Rejected, EndTurn|Release),
		Stopped:  to(Canceled, EndTurn|Release),
		Cancel:   to(Canceling, EndTurn|Stop),
		Renew:    to(self, Extend),
		Revoke:   to(Canceled, EndTurn|Stop|Release),
		Abort:    to(Failed, EndTurn|Stop|Release),
	}
}

var table = [Rejected + 1]row{
	New:       {Message: to(Submitted, BeginTurn)},
	Submitted: inTurn(Submitted, to(Working, Run), to(Failed, EndTurn|Release)),
	Answered:  inTurn(Answered, to(Working, Run), to(Waiting, EndTurn|Restore)),
	Working:   inTurn(Working, Step{}, Step{}),
	Canceling: {
		Accept:   to(Canceling, Stop),
		Refuse:   to(Canceled, Stop|Release),
		Ask:      to(Canceling, Stop), // A question that crossed the cancel does not save the task.
		Complete: to(Completed, Release),
		Fail:     to(Canceled, Release), // The loss of its authority may be what failed it.
		Reject:   to(Canceled, Release),
		Stopped:  to(Canceled, Release),
		Cancel:   to(Canceling, 0),
		Revoke:   to(Canceled, Stop|Release),
		Abort:    to(Canceled, Stop|Release),
	},
	Waiting: {
		Message: to(Answered, BeginTurn),
		Cancel:  to(Canceled, Stop|Release),
		Revoke:  to(Canceled, Stop|Release),
		Abort:   to(Failed, Stop|Release),
	},
	Canceled: {Cancel: to(Canceled, 0)},
}

// On returns what an event does in this state.
func (s State) On(event Event) Step {
	if step := table[s][event]; step.Allowed {
		return step
	}
	return Step{Next: s}
}

// Apply moves the state on by an event.
func (s *State) Apply(event Event) Step {
	step := s.On(event)
	*s = step.Next
	return step
}

// CancelNow is a cancel by whoever will not wait for the agent's word: the agent
// itself, or a caller that no longer follows the task.
func (s *State) CancelNow() Step {
	step := s.Apply(Cancel)
	if *s == Canceling {
		rest := s.Apply(Abort)
		step.Next, step.Effects = rest.Next, step.Effects|rest.Effects
	}
	return step
}

// Authorised reports whether work may be done for the task's user.
func (s State) Authorised() bool { return s.On(Renew).Allowed }

// Ended reports whether the task can never change again.
func (s State) Ended() bool { return s >= Completed }

var inA2A = [Rejected + 1]a2a.State{
	New: a2a.StateUnknown, Submitted: a2a.StateSubmitted, Answered: a2a.StateSubmitted,
	Working: a2a.StateWorking, Canceling: a2a.StateWorking, Waiting: a2a.StateInputRequired,
	Completed: a2a.StateCompleted, Failed: a2a.StateFailed, Canceled: a2a.StateCanceled, Rejected: a2a.StateRejected,
}

// A2A is the state as a client sees it. An agent may say auth-required for Waiting.
func (s State) A2A() a2a.State { return inA2A[s] }

// Outcome is the event by which an agent reports a settled state.
func Outcome(state a2a.State) Event {
	switch state {
	case a2a.StateInputRequired, a2a.StateAuthRequired:
		return Ask
	case a2a.StateCompleted:
		return Complete
	case a2a.StateRejected:
		return Reject
	case a2a.StateCanceled:
		return Stopped
	}
	return Fail
}

// Of returns the state of a stored task. canceling says that a cancel was asked for.
func Of(state a2a.State, canceling bool) State {
	switch {
	case state.Settled():
		return Working.On(Outcome(state)).Next
	case canceling:
		return Canceling
	case state == a2a.StateSubmitted:
		return Submitted
	}
	return Working
}
