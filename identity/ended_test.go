package identity_test

import (
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestOnlyATurnsSignerEndsIt(t *testing.T) {
	t.Parallel()
	w := newWorld()
	from := w.atPlanner(a2a.SendMessage, identity.Terms{Turn: "top"})
	for name, c := range map[string]struct {
		by   trustcard.Component
		turn string
		want identity.Reason
	}{
		"the gateway ends the token's turn":   {web, "top", identity.TaskEnded},
		"another gateway, which took it over": {mobile, "top", identity.TaskEnded},
		"the agent ends its hop's turn":       {planner, "sub", identity.TaskEnded},
		"the agent names the token's turn":    {planner, "top", accepted},
		"another agent names the hop's turn":  {billing, "sub", accepted},
		"a gateway names it as its own":       {web, "sub", accepted},
		"the gateway ends another turn":       {web, "other", accepted},
	} {
		t.Run(name, func(t *testing.T) {
			for _, recipient := range []trustcard.Component{billing, hub} {
				v := w.verifier(recipient)
				send := func() broker.Message { return w.passOn(from, recipient, a2a.SendMessage, identity.Terms{Turn: "sub"}) }
				running := verify(t, v, send(), accepted)
				wantEqual(t, v.EndTurn(c.by, c.turn, w.now.Add(time.Hour)), nil)
				verify(t, v, send(), c.want)
				wantEqual(t, reasonOf(v.CheckEnded(running)), c.want)
			}
		})
	}
}

func TestAnEndedTurnLeavesItsTaskReadableAndItsNextTurnAlone(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v := w.verifier(planner)
	wantEqual(t, v.EndTurn(web, "first", w.now.Add(time.Hour)), nil)
	verify(t, v, w.token(planner, a2a.SendMessage, identity.Terms{Turn: "first"}), identity.TaskEnded)
	verify(t, v, w.token(planner, a2a.SendMessage, identity.Terms{Turn: "second"}), accepted)
	for _, method := range controls {
		verify(t, v, w.token(planner, method, identity.Terms{Turn: "first", Control: true}), accepted)
	}
}

func TestAnEndIsRememberedUntilItsTokenExpires(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v, from := w.verifier(billing), w.atPlanner(a2a.SendMessage, identity.Terms{Turn: "top"})
	wantEqual(t, v.EndTurn(web, "top", from.Terms().Expires), nil)
	w.pass(time.Hour + defaultSkew - time.Second)
	wantEqual(t, v.EndTurn(web, "other", w.now), nil) // This frees whatever has lapsed.
	verify(t, v, w.passOn(from, billing, a2a.SendMessage, identity.Terms{}), identity.TaskEnded)
	w.pass(time.Second)
	verify(t, v, w.passOn(from, billing, a2a.SendMessage, identity.Terms{}), identity.Expired)
}

func TestEachSignerHasABoundedMemoryOfEnds(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v := w.verifier(billing, with(identity.Settings{ReplayShare: 2}))
	from, farOff := w.atPlanner(a2a.SendMessage, identity.Terms{}), w.now.AddDate(10, 0, 0)

	// Neither an end whose links have expired nor a repeat takes any room.
	wantEqual(t, v.EndTurn(planner, "expired", w.now.Add(-defaultSkew)), nil)
	for _, turn := range []string{"a", "a", "b", "b"} {
		wantEqual(t, v.EndTurn(planner, turn, farOff), nil)
	}
	wantError(t, v.EndTurn(planner, "c", farOff), "raise identity.replay_share")
	for turn, want := range map[string]identity.Reason{"a": identity.TaskEnded, "b": identity.TaskEnded, "c": accepted} {
		verify(t, v, w.passOn(from, billing, a2a.SendMessage, identity.Terms{Turn: turn}), want)
	}

	wantEqual(t, v.EndTurn(web, "top", farOff), nil)
	verify(t, v, w.token(billing, a2a.SendMessage, identity.Terms{Turn: "top"}), identity.TaskEnded)

	// No end is kept much longer than the longest token, whatever expiry it claims.
	w.pass(25 * time.Hour)
	wantEqual(t, v.EndTurn(planner, "c", farOff), nil)
}
