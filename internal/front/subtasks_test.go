package front_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/testenv"
)

// newCrampedPuppet is a puppet whose agent back runs one handler at a time.
func newCrampedPuppet(t *testing.T) *puppet {
	t.Parallel()
	p := &puppet{t: t, urls: make(chan string, 1), turns: make(chan *agent.Task, 2)}
	url := serveScript(t, streamingCard("Script", "/"), func(c call) {
		if c.task(a2a.StateWorking); c.Method.Sends() {
			p.urls <- c.r.Header.Get("X-Trustmesh-Delegate")
			<-c.r.Context().Done()
		}
	})
	p.mesh = start(t, fmt.Sprintf(`
		id: front, upstream: %q, calls: [back]
		id: back, external: true, agent: {max_concurrent: 1}`, url), testenv.Agent{ID: "back", Handler: p.back})
	return p
}

func isFull(err error) bool {
	fault, ok := errors.AsType[*a2a.Error](err)
	return ok && fault.Reason() == taskwire.ReasonFull
}

func TestAWaitingSubTaskOutlastsARefusedAnswer(t *testing.T) {
	p := newCrampedPuppet(t)
	task, url := p.open("alice")
	back := p.via(url, "back")
	asked := ends(t, back.send("ask"), a2a.StateInputRequired, "which?")

	// A handler keeps its place for a moment after its turn, so this may take a second try.
	holding := back.begin("hold")
	brokertest.Until(t, "another task fills the agent", func() bool {
		if holding = back.get(holding); holding.Status.State.Ended() {
			holding = back.begin("hold")
		}
		return holding.Text() != ""
	})
	if got, err := back.Task(t.Context(), answering(asked, "refused"), nil); !isFull(err) {
		t.Fatalf("the answer gave %v and %v, want the error %s", got, err, taskwire.ReasonFull)
	}
	equal(t, "runs", p.runs.Load(), 2)
	waiting := ends(t, back.get(asked), a2a.StateInputRequired, "which?")
	equal(t, "history after the refusal", len(waiting.History), len(asked.History))

	back.cancel(holding)
	var done *a2a.Task
	var err error
	brokertest.Until(t, "the agent has room", func() bool {
		done, err = back.Task(t.Context(), answering(asked, "this"), nil)
		return !isFull(err)
	})
	if err != nil {
		t.Fatal(err)
	}
	equal(t, "history at the end", len(ends(t, done, a2a.StateCompleted, "alice: this").History), 3)
	equal(t, "runs", p.runs.Load(), 3)
	p.as(t, "alice", "front").cancel(task)
}
