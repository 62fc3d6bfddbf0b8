package crash_test

import (
	"errors"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/pgtest"
)

// refusal is the JSON-RPC error in err, or an empty one.
func refusal(err error) *a2a.Error {
	if fault, ok := errors.AsType[*a2a.Error](err); ok {
		return fault
	}
	return &a2a.Error{}
}

func TestSIGTERMLetsRunningTasksFinish(t *testing.T) {
	t.Parallel()
	m := startMesh(t, filepath.Join(t.TempDir(), "tasks.db"))
	m.drainSeconds = 600
	g := m.startGateway()
	waited, unwatched := g.background(blocking("hold first waited for")), g.must("worker", atOnce("hold second unwatched"))
	m.awaitRun("hold first waited for")
	g.Signal(syscall.SIGTERM)
	brokertest.Until(t, "the gateway takes nothing new", func() bool { return g.readiness() != http.StatusOK })
	m.open("first")
	m.wantAnswer(waited.result(), "hold first waited for")
	m.open("second")
	g.Output()

	g = m.startGateway()
	if m.wantAnswer(g.get(unwatched.ID), "hold second unwatched"); strings.Contains(g.Stderr(), "took over") {
		t.Error("the gateway stopped before a task that nobody watched had ended")
	}
}

func TestATaskThatOutlastsTheDrainIsPickedUp(t *testing.T) {
	t.Parallel()
	pgtest.Each(t, func(t *testing.T, database string) {
		m := startMesh(t, database)
		g := m.startGateway()
		stream, waited := g.background(streamed("hold go streamed")), g.background(blocking("hold go waited for"))
		id := stream.acknowledged()
		m.awaitRun("hold go waited for")
		g.Signal(syscall.SIGTERM)
		g.Output()
		if err := stream.end().err; !strings.Contains(refusal(err).Message, id+" goes on") {
			t.Errorf("the stream ended with %v", err)
		}

		g = m.startGateway()
		m.open("go")
		m.wantAnswer(g.awaitEnd("worker", id), "hold go streamed")
		m.wantAnswer(g.awaitEnd("worker", namedTask(t, waited.end().err)), "hold go waited for")
	})
}
