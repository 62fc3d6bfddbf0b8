package crash_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/internal/taskrun"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// ledger is what clients have been told.
type ledger struct {
	mu    sync.Mutex
	texts map[string]string // by task id
	ended map[string]bool
}

func (l *ledger) note(text string, r a2a.Response) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case r.Task != nil:
		l.texts[r.Task.ID], l.ended[r.Task.ID] = text, r.Task.Status.State.Ended()
	case r.Status != nil:
		l.ended[r.Status.TaskID] = r.Status.Status.State.Ended()
	}
}

func (l *ledger) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.texts)
}

// killUnderLoad has clients send without pause, and kills the gateway among them.
func killUnderLoad(g *gateway, round int, told *ledger) {
	const clients, tasks = 8, 80
	kinds := []struct {
		request func(string) a2a.Request
		words   string
	}{{atOnce, "quick"}, {blocking, "quick"}, {streamed, "quick"}, {atOnce, "hold down"}, {atOnce, "hold up"}}
	enough := told.count() + tasks
	var load sync.WaitGroup
	defer load.Wait()
	defer g.Kill()
	for client := range clients {
		load.Go(func() {
			for n := 0; ; n++ {
				kind := kinds[(client+n)%len(kinds)]
				text := fmt.Sprintf("%s %d/%d/%d", kind.words, round, client, n)
				if g.client("worker").Do(g.t.Context(), kind.request(text), func(r a2a.Response) error {
					told.note(text, r)
					return nil
				}) != nil {
					return
				}
			}
		})
	}
	brokertest.Until(g.t, "enough tasks are acknowledged", func() bool { return told.count() >= enough })
}

func TestEveryAcknowledgedTaskSurvivesKillsUnderLoad(t *testing.T) {
	t.Parallel()
	pgtest.Each(t, func(t *testing.T, database string) {
		m, told := startMesh(t, database), &ledger{texts: map[string]string{}, ended: map[string]bool{}}
		for round := range 3 {
			killUnderLoad(m.startGateway(), round, told)
		}
		m.open("down") // These end while no gateway listens.

		g, running := m.startGateway(), 0
		for id, text := range told.texts {
			if task := g.get(id); told.ended[id] {
				m.wantAnswer(task, text)
			} else if !task.Status.State.Ended() {
				running++
			}
		}
		if running == 0 {
			t.Fatal("the kills cut no task short, so this test would prove nothing")
		}
		g.AwaitLog("took over a task")
		m.open("up")
		for id, text := range told.texts {
			task := g.awaitEnd("worker", id)
			if m.wantAnswer(task, text); task.Metadata[taskrun.KeyReceipt] == nil {
				t.Errorf("%q has no receipt", text)
			}
		}
		// A task that was stored just before a kill ends too, though nobody heard of it.
		stored := g.list()
		for _, task := range stored {
			m.wantAnswer(g.awaitEnd("worker", task.ID), task.History[0].Text())
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		if len(m.runs) != len(stored) {
			t.Errorf("%d messages ran, and %d tasks are stored", len(m.runs), len(stored))
		}
		t.Logf("%d tasks stored, %d acknowledged, %d of those still running after the restart", len(stored), len(told.texts), running)
	})
}

func TestWhatATaskCanDoAfterAKill(t *testing.T) {
	t.Parallel()
	pgtest.Each(t, func(t *testing.T, database string) {
		m := startMesh(t, database)
		g := m.startGateway()
		waiting, second := g.must("worker", blocking("ask 1")), g.must("worker", blocking("ask 2"))
		g.must("worker", continuing(second, atOnce("hold later second turn")))
		followed, unwanted := g.must("worker", atOnce("hold later followed")), g.must("worker", atOnce("hold never unwanted"))
		unsigned := g.must("unsigned", atOnce("hold later unsigned"))
		m.awaitRun("hold never unwanted")
		m.awaitRun("hold later unsigned")
		g.Kill()
		g = m.startGateway()

		if task := g.get(waiting.ID); task.Status.State != a2a.StateInputRequired || task.Status.Message.Text() != "which one?" {
			t.Errorf("the waiting task is %s: %q", task.Status.State, task.Status.Message.Text())
		}
		m.wantAnswer(g.must("worker", continuing(waiting, blocking("quick answer"))), "quick answer")

		if state := g.must("worker", about(a2a.CancelTask, unwanted.ID)).Status.State; state != a2a.StateCanceled {
			t.Errorf("the cancelled task is %s", state)
		}
		m.awaitCancel("hold never unwanted")

		stream := g.background(about(a2a.SubscribeToTask, followed.ID))
		stream.acknowledged()
		m.open("later")
		m.wantAnswer(stream.result(), "hold later followed")
		task := g.awaitEnd("worker", second.ID)
		if m.wantAnswer(task, "hold later second turn"); len(task.History) != 3 {
			t.Errorf("the history has %d messages, want the request, the question and the answer", len(task.History))
		}

		task = g.awaitEnd("unsigned", unsigned.ID)
		reason, runs := taskwire.Get[string](task.Metadata, taskwire.KeyReason), m.timesRun("hold later unsigned")
		if task.Status.State != a2a.StateFailed || reason != "gateway_restarted" || runs != 1 {
			t.Errorf("the task with unsigned replies ran %d times, and is %s for the reason %q", runs, task.Status.State, reason)
		}
	})
}
