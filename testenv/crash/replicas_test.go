package crash_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestAReplicaServesTasksThatAnotherRuns(t *testing.T) {
	t.Parallel()
	pgtest.Each(t, func(t *testing.T, database string) {
		m := startMesh(t, database)
		a, b := m.startGateway(), m.startGateway()

		own := a.background(streamed("hold go followed"))
		id := own.acknowledged()
		brokertest.Until(t, "the other replica shows the progress", func() bool { return b.get(id).Text() == "begun " })
		other := b.background(about(a2a.SubscribeToTask, id))
		other.acknowledged()
		m.open("go")
		m.wantAnswer(own.result(), "hold go followed")
		m.wantAnswer(other.result(), "hold go followed")

		own = a.background(streamed("hold never unwanted"))
		id = own.acknowledged()
		m.awaitRun("hold never unwanted")
		there := b.must("worker", about(a2a.CancelTask, id))
		if here := own.result(); there.Status.State != a2a.StateCanceled || here.Status.State != a2a.StateCanceled {
			t.Errorf("the cancel gave %s, and the stream %s", there.Status.State, here.Status.State)
		}
		m.awaitCancel("hold never unwanted")

		waiting := a.must("worker", blocking("ask once"))
		m.wantAnswer(b.must("worker", continuing(waiting, blocking("quick answer"))), "quick answer")
		m.wantAnswer(a.get(waiting.ID), "quick answer")

		for n := range 10 { // Of two answers to one question, one counts.
			waiting := a.must("worker", blocking(fmt.Sprint("ask ", n)))
			won, lost := fmt.Sprint("quick at a ", n), fmt.Sprint("quick at b ", n)
			atA, atB := a.background(continuing(waiting, blocking(won))), b.background(continuing(waiting, blocking(lost)))
			winner, loser := atA.end(), atB.end()
			if winner.err != nil {
				winner, loser, won, lost = loser, winner, lost, won
			}
			if winner.err != nil || refusal(loser.err).Code != a2a.CodeUnsupported || m.timesRun(lost) != 0 {
				t.Fatalf("the two answers got %v and %v, and the second ran %d times", winner.err, loser.err, m.timesRun(lost))
			}
			m.wantAnswer(winner.task, won)
		}
	})
}

func TestATaskAndItsTokenOutliveTheirReplica(t *testing.T) {
	t.Parallel()
	pgtest.Each(t, func(t *testing.T, database string) {
		m := startMesh(t, database)
		a, b := m.startGateway(), m.startGateway()
		awaitSharedKeys(m)
		id := a.must("worker", atOnce("delegate go on")).ID
		m.awaitRun("delegate go on")
		stream := b.background(about(a2a.SubscribeToTask, id))
		stream.acknowledged()
		a.Kill()
		b.AwaitLog("took over a task")

		// This agent never hears the card of the replica that signed the user's token.
		late, err := agent.Connect(t.Context(), m.Dial(t, "late"), agent.Config{Namespace: m.Namespace, ID: "late"})
		if err != nil {
			t.Fatal(err)
		}
		defer late.Close()
		if err := late.Start(t.Context(), builtin.Echo); err != nil {
			t.Fatal(err)
		}
		m.open("go")
		m.wantAnswer(stream.result(), "delegate go on")
	})
}

// awaitSharedKeys waits for two gateway cards that list the same two keys.
func awaitSharedKeys(m *mesh) {
	m.t.Helper()
	cards, err := registry.Follow(m.t.Context(), m.Dial(m.t, "worker"), registry.Config{Namespace: brokertest.Must(trustcard.ParseNamespace(m.Namespace))})
	if err != nil {
		m.t.Fatal(err)
	}
	defer cards.Close()
	brokertest.Until(m.t, "each replica's card lists the other's key", func() bool {
		var lists [][]string
		for _, card := range cards.Cards() {
			if card.Component.Type() == trustcard.Gateway {
				var ids []string
				for _, key := range card.Keys {
					ids = append(ids, key.ID())
				}
				slices.Sort(ids)
				lists = append(lists, ids)
			}
		}
		return len(lists) == 2 && len(lists[0]) == 2 && slices.Equal(lists[0], lists[1])
	})
}
