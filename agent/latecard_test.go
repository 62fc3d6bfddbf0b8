package agent_test

import (
	"sync/atomic"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
)

func TestADelegationIsRetriedWhenItsSignersCardIsLate(t *testing.T) {
	w := newWorld(t, setup{})
	front := w.serve("front", builtin.Relay("back"))
	back := w.serveWith(agent.Config{ID: "back", MeshSize: 1000}, builtin.Echo)
	var card atomic.Pointer[broker.Message]
	var sent atomic.Bool
	front.wire.Tamper(func(m broker.Message) []broker.Message {
		switch refused := back.Refusals()[identity.BrokenChain] > 0; {
		case onTopic("/trust/")(m) && !refused:
			card.Store(&m)
			return nil
		case !onTopic("/request/back/")(m):
		case !refused && sent.Swap(true): // The refusals of repeats would use up the retries.
			return nil
		case refused && card.Load() != nil:
			return []broker.Message{*card.Load(), m}
		}
		return []broker.Message{m}
	})
	w.send("front", "hello").Ends(t, a2a.StateCompleted, "")
	equal(t, "runs", back.runs.Load(), 1)
}
