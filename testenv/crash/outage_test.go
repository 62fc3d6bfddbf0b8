package crash_test

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/pgtest"
)

// namedTask is the task that an error tells a client to come back for.
func namedTask(t *testing.T, err error) string {
	t.Helper()
	var data struct {
		TaskID string `json:"task_id"`
	}
	if json.Unmarshal(refusal(err).Data, &data) != nil || data.TaskID == "" {
		t.Fatalf("the error names no task: %v, with the data %s", err, refusal(err).Data)
	}
	return data.TaskID
}

// statusRecorder notes the latest response.
type statusRecorder struct {
	http.RoundTripper
	status     int
	retryAfter string
}

func (s *statusRecorder) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := s.RoundTripper.RoundTrip(r)
	if err == nil {
		s.status, s.retryAfter = response.StatusCode, response.Header.Get("Retry-After")
	}
	return response, err
}

func TestWithoutItsDatabaseAGatewayPromisesNothing(t *testing.T) {
	t.Parallel()
	database := pgtest.URL(t)
	m := startMesh(t, database)
	g, other := m.startGateway(), m.startGateway()
	waiting, unsigned := g.must("worker", blocking("ask 1")), g.must("unsigned", atOnce("hold after unsigned"))
	stream, waited := g.background(streamed("hold during streamed")), g.background(blocking("hold during waited for"))
	id := stream.acknowledged()
	m.awaitRun("hold during waited for")

	restore := pgtest.Outage(t, database)
	m.open("during")
	for _, request := range []a2a.Request{
		atOnce("quick refused"), streamed("quick refused"), continuing(waiting, blocking("quick refused")),
		about(a2a.GetTask, id), about(a2a.CancelTask, id), {Method: a2a.ListTasks},
	} {
		client, seen := g.client("worker"), &statusRecorder{RoundTripper: g.http.Transport}
		client.HTTP = &http.Client{Transport: seen}
		_, err := client.Task(t.Context(), request, nil)
		if seen.status != http.StatusServiceUnavailable || seen.retryAfter == "" || !strings.Contains(refusal(err).Message, "is not available") {
			t.Errorf("%s got HTTP %d, Retry-After %q and %v", request.Method, seen.status, seen.retryAfter, err)
		}
	}
	brokertest.Until(t, "the gateway is not ready", func() bool { return g.readiness() == http.StatusServiceUnavailable })
	if end := stream.end(); end.task.Status.State.Settled() || namedTask(t, end.err) != id {
		t.Errorf("the stream told of an end that is not stored: %s, %v", end.task.Status.State, end.err)
	}
	waitedID := namedTask(t, waited.end().err)

	restore()
	brokertest.Until(t, "both gateways are ready", func() bool {
		return g.readiness() == http.StatusOK && other.readiness() == http.StatusOK
	})
	m.wantAnswer(g.awaitEnd("worker", id), "hold during streamed")
	m.wantAnswer(g.awaitEnd("worker", waitedID), "hold during waited for")
	m.wantAnswer(g.must("worker", continuing(waiting, blocking("quick answer"))), "quick answer")
	// Every lease lapsed, but a takeover would have failed this task.
	m.open("after")
	m.wantAnswer(g.awaitEnd("unsigned", unsigned.ID), "hold after unsigned")
	if runs, stored := m.timesRun("quick refused"), len(g.list()); runs != 0 || stored != 3 {
		t.Errorf("refused messages ran %d times, and %d tasks are stored", runs, stored)
	}
	if password, _ := brokertest.Must(url.Parse(database)).User.Password(); strings.Contains(g.Stderr(), password) {
		t.Error("the log holds the database's password")
	}
}
