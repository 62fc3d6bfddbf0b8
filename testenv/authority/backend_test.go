package authority_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// backend is the A2A server behind every upstream agent, and the service behind the node. So the test sees each run
// of a handler or a tool. A text that starts with "hold" runs until it is finished, and "ask" gets a question.
type backend struct {
	url string

	mu   sync.Mutex
	runs map[string][]*work // by text
}

// work is one run.
type work struct {
	// replica tells apart the processes of an agent.
	replica           string
	user, delegateURL string
	finished, stopped chan struct{}
	stop              func()
}

func (w *work) finish() { close(w.finished) }

// unique returns a text that no other run has.
func unique(verb string) string { return verb + "-" + taskwire.NewID() }

func startBackend(t *testing.T) *backend {
	b := &backend{runs: map[string][]*work{}}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /agent/{replica}", b.serveAgent)
	mux.HandleFunc("/tool/{text}", b.serveTool)
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	b.url = server.URL
	return b
}

// work reports whether the run got to its end.
func (b *backend) work(r *http.Request, text string) bool {
	w := &work{
		replica: r.PathValue("replica"), finished: make(chan struct{}), stopped: make(chan struct{}),
		user: r.Header.Get("X-Trustmesh-User"), delegateURL: r.Header.Get("X-Trustmesh-Delegate"),
	}
	w.stop = sync.OnceFunc(func() { close(w.stopped) })
	b.mu.Lock()
	b.runs[text] = append(b.runs[text], w)
	b.mu.Unlock()
	if !strings.HasPrefix(text, "hold") {
		return true
	}
	select {
	case <-w.finished:
		return true
	case <-r.Context().Done():
		w.stop()
		return false
	}
}

func (b *backend) serveTool(w http.ResponseWriter, r *http.Request) {
	if b.work(r, r.PathValue("text")) {
		_, _ = io.WriteString(w, "done")
	}
}

// serveAgent names a task after its first text.
func (b *backend) serveAgent(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body) // What is cut short does not parse.
	request, fault := a2ahttp.ParseRequest(r, body)
	responder := a2ahttp.NewResponder(w, r, request)
	if fault != nil {
		responder.Fail(http.StatusBadRequest, fault)
		return
	}
	text := request.Message.Text()
	task := &a2a.Task{ID: text, ContextID: request.Message.ContextID}
	if request.Message.TaskID != "" {
		task.ID = request.Message.TaskID
	}
	switch {
	case request.Method == a2a.CancelTask:
		for _, run := range b.runsOf(request.TaskID) {
			run.stop()
		}
		task.ID, task.Status.State = request.TaskID, a2a.StateCanceled
	case !b.work(r, text):
		return
	case strings.HasPrefix(text, "ask"):
		question := &a2a.Message{ID: taskwire.NewID(), Role: a2a.RoleAgent, Parts: []a2a.Part{a2a.Text("which one?")}}
		task.Status = a2a.Status{State: a2a.StateInputRequired, Message: question}
	default:
		task.Status.State = a2a.StateCompleted
		task.Artifacts = []a2a.Artifact{{ID: "answer", Parts: []a2a.Part{a2a.Text("did " + text)}}}
	}
	_ = responder.Send(a2a.Response{ID: request.ID, Event: a2a.Event{Task: task}})
}

func (b *backend) runsOf(text string) []*work {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.runs[text])
}

func (m *mesh) awaitWork(text string) *work {
	m.t.Helper()
	brokertest.Until(m.t, "the backend gets "+text, func() bool { return len(m.backend.runsOf(text)) > 0 })
	return m.backend.runsOf(text)[0]
}

func (m *mesh) wantRuns(text string, want int) {
	m.t.Helper()
	if got := len(m.backend.runsOf(text)); got != want {
		m.t.Errorf("%s ran %d times, want %d", text, got, want)
	}
}
