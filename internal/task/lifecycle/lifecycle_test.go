package lifecycle_test

import (
	"fmt"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	. "github.com/trustmesh/trustmesh/internal/task/lifecycle" //nolint:revive,staticcheck // The table is read by its names.
)

func Example() {
	state := New
	for _, event := range []Event{Message, Accept, Cancel, Ask, Abort} {
		step := state.Apply(event)
		fmt.Println(state.A2A(), state.Authorised(), step.Has(Stop))
	}
	// Output:
	// submitted true false
	// working true false
	// working false true
	// working false true
	// canceled false true
}

// Each rule is about one step, so holding for every cell it holds for every history.
func TestEveryStepKeepsTheRules(t *testing.T) {
	for state := New; state <= Rejected; state++ {
		for event := Message; event <= Abort; event++ {
			step := state.On(event)
			for rule, holds := range map[string]bool{
				"what is not allowed does nothing":       step.Allowed || step == Step{Next: state},
				"an end is final":                        !state.Ended() || step.Next == state && step.Effects == 0,
				"a task is released when it ends":        step.Has(Release) == (!state.Ended() && step.Next.Ended()),
				"authority begins with a turn":           step.Has(BeginTurn) == (!state.Authorised() && step.Next.Authorised()),
				"only the owner's message begins a turn": !step.Has(BeginTurn) || event == Message,
				"authority ends with the turn":           step.Has(EndTurn) == (state.Authorised() && !step.Next.Authorised()),
				"only an authorised task runs or renews": !step.Has(Run|Extend) || state.Authorised() && step.Next.Authorised(),
				"a cancel leaves no authority":           event != Cancel || !step.Next.Authorised(),
				"a cancelled task never waits":           state != Canceling || step.Next == Canceling || step.Next.Ended(),
				"any task can be given up":               event != Abort || state == New || step.Next.Ended(),
				"the agent is told what it did not say":  event != Abort && event != Revoke || !step.Allowed || step.Has(Stop),
			} {
				if !holds {
					t.Errorf("event %d in state %d gives %+v, but %s", event, state, step, rule)
				}
			}
		}
	}
}

func TestARefusedAnswerLeavesTheQuestion(t *testing.T) {
	if step := Answered.On(Refuse); step.Next != Waiting || !step.Has(Restore) {
		t.Errorf("an answer: %+v", step)
	}
	if step := Submitted.On(Refuse); step.Next != Failed {
		t.Errorf("a first message: %+v", step)
	}
}

func TestCancelNowEndsWhatHasNotEnded(t *testing.T) {
	for state := Submitted; state <= Rejected; state++ {
		after := state
		step := after.CancelNow()
		if want := !state.Ended() || state == Canceled; step.Allowed != want || (after == Canceled) != want {
			t.Errorf("state %d becomes %d by %+v", state, after, step)
		}
	}
}

func TestAStoredStateReadsBack(t *testing.T) {
	for _, state := range []State{Submitted, Working, Canceling, Waiting, Completed, Failed, Canceled, Rejected} {
		if got := Of(state.A2A(), state == Canceling); got != state {
			t.Errorf("state %d reads back as %d", state, got)
		}
	}
	if got := Of(a2a.StateAuthRequired, false); got != Waiting {
		t.Errorf("auth-required reads as %d", got)
	}
}
