package front_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/testenv"
)

// puppet is a mesh in which the test plays the upstream's part. The agent back
// answers as the agents of sdk_test.go do.
type puppet struct {
	mesh
	t       *testing.T
	urls    chan string
	endTurn chan a2a.State
	turns   chan *agent.Task // of back, when it asks or holds
	runs    atomic.Int32
}

func newPuppet(t *testing.T) *puppet {
	t.Parallel()
	p := &puppet{t: t, urls: make(chan string, 4), endTurn: make(chan a2a.State), turns: make(chan *agent.Task, 512)}
	url := serveScript(t, streamingCard("Script", "/"), func(c call) {
		if c.task(a2a.StateWorking); c.Method.Sends() {
			p.urls <- c.r.Header.Get("X-Trustmesh-Delegate")
			select {
			case state := <-p.endTurn:
				c.task(state)
			case <-c.r.Context().Done():
			}
		}
	})
	p.mesh = startWith(t, smallMessages, fmt.Sprintf(`
		id: front, upstream: %q, calls: [back, whoami]
		id: whoami, builtin: whoami
		id: back, external: true
		id: closed, external: true`, url), testenv.Agent{ID: "back", Handler: p.back}, testenv.Agent{ID: "closed", Handler: p.back})
	return p
}

func (p *puppet) back(ctx context.Context, task *agent.Task) error {
	p.runs.Add(1)
	if err := task.Stream(task.User().ID() + ": "); err != nil {
		return err
	}
	switch task.Text() {
	case "ask":
		p.turns <- task
		return task.AskForInput("which?")
	case "hold":
		p.turns <- task
		<-ctx.Done()
	case "fail":
		return io.ErrNoProgress
	}
	return task.Reply(fmt.Sprintf("%s %s %v", task.Text(), task.Metadata()["theme"], task.OutputModes()))
}

// open starts a task, and returns it with its delegation URL.
func (p *puppet) open(user string) (*a2a.Task, string) {
	return p.as(p.t, user, "front").begin("go"), brokertest.Next(p.t, p.urls)
}

func (p *puppet) end(task *a2a.Task, state a2a.State) (ended *a2a.Task) {
	p.endTurn <- state
	brokertest.Until(p.t, "the task is "+string(state), func() bool {
		ended = p.as(p.t, "alice", "front").get(task)
		return ended.Status.State == state
	})
	return ended
}

func (p *puppet) via(url, agentID string) client {
	return client{a2ahttp.Client{Endpoint: a2a.Endpoint{URL: url + "/a2a/" + agentID, Version: a2a.V1}}, p.t}
}

func TestDelegationURLIsAnEndpointOfBothVersions(t *testing.T) {
	p := newPuppet(t)
	task, url := p.open("alice")
	ends(t, p.via(url, "whoami").send("hi"), a2a.StateCompleted, `"chain":["front"]`)
	equal(t, "endpoints", fmt.Sprint(p.via(url, "back").awaitCard("back").Endpoints), fmt.Sprintf("[{%s/a2a/back 1.0} {%[1]s/a2a/back 0.3}]", url))
	for _, version := range versions {
		c := p.via(url, "back/").in(version)
		request := a2ahttp.NewSend(a2a.SendStreamingMessage, "hi")
		request.Metadata, request.AcceptedOutputModes = a2a.Metadata{"theme": json.RawMessage("7")}, []string{"text/csv"}
		done := ends(t, c.do(request), a2a.StateCompleted, "alice: hi 7 [text/csv]")
		ends(t, c.get(done), a2a.StateCompleted, "alice: hi")
		c.refused(a2a.Request{Method: a2a.CancelTask, TaskID: done.ID}, a2a.CodeTaskNotCancelable, "completed")
		c.refused(a2a.Request{Method: a2a.SubscribeToTask, TaskID: done.ID}, a2a.CodeUnsupported, "completed")
		c.refused(answering(done, "more"), a2a.CodeUnsupported, "no further message")
		ends(t, c.send("fail"), a2a.StateFailed, io.ErrNoProgress.Error())

		asked := ends(t, c.send("ask"), a2a.StateInputRequired, "which?")
		equal(t, "history", len(ends(t, c.do(answering(asked, "this")), a2a.StateCompleted, "alice: this").History), 3)
		brokertest.Next(t, p.turns)

		for _, open := range []*a2a.Task{c.firstChunk("hold"), c.send("ask")} {
			c.cancel(open)
			brokertest.Next(t, brokertest.Next(t, p.turns).Lifetime().Done())
			ends(t, c.get(open), a2a.StateCanceled, "")
		}
	}
	var states []string
	for _, d := range taskwire.TreeOf(p.end(task, a2a.StateCompleted).Metadata).Delegations {
		states = append(states, string(d.State))
	}
	equal(t, "tree", strings.Join(states, " "), "completed"+strings.Repeat(" completed failed completed canceled canceled", 2))
}

func TestDelegationURLGrantsOnlyWhatItsTaskHas(t *testing.T) {
	p := newPuppet(t)
	_, alices := p.open("alice")
	_, bobs := p.open("bob")
	reason := func(task *a2a.Task) string {
		return taskwire.Get[string](ends(t, task, a2a.StateFailed, "").Metadata, taskwire.KeyReason)
	}
	equal(t, "outside calls", reason(p.via(alices, "closed").send("hi")), taskwire.ReasonNotAllowed)
	equal(t, "outside the user's scopes", reason(p.via(bobs, "back").send("hi")), string(identity.MissingScope))
	hi := a2ahttp.NewSend(a2a.SendMessage, "hi")
	p.via(alices[:len(alices)-1], "back").refused(hi, a2a.CodeInvalidRequest, "unknown")
	p.via(alices, "*").refused(hi, a2a.CodeInvalidRequest, "id")
	equal(t, "runs", p.runs.Load(), 0)

	asked := p.via(alices, "back").send("ask")
	for _, other := range []client{p.via(bobs, "back"), p.via(alices, "whoami")} {
		other.refused(answering(asked, "this"), a2a.CodeTaskNotFound, "")
		for _, method := range []a2a.Method{a2a.GetTask, a2a.CancelTask, a2a.SubscribeToTask} {
			other.refused(a2a.Request{Method: method, TaskID: asked.ID}, a2a.CodeTaskNotFound, "")
		}
	}
	p.via(alices, "back").refused(a2ahttp.NewSend(a2a.SendMessage, strings.Repeat("a", 300<<10)), a2a.CodeInvalidRequest, "larger than the limit")
	response := brokertest.Must(http.Post(alices+"/a2a/back", "application/json", strings.NewReader("{"))) //nolint:bodyclose // On the next line.
	defer func() { _ = response.Body.Close() }()
	equal(t, "broken JSON", brokertest.Must(a2a.ParseResponse(brokertest.Must(io.ReadAll(response.Body)))).Error.Code, a2a.CodeParse)
	equal(t, "runs", p.runs.Load(), 1)
}

func TestDelegationURLLivesAsLongAsItsTask(t *testing.T) {
	p := newPuppet(t)
	task, url := p.open("alice")
	front, back, hi := p.as(t, "alice", "front"), p.via(url, "back"), a2ahttp.NewSend(a2a.SendMessage, "hi")
	asked := back.send("ask")
	brokertest.Next(t, p.turns)

	p.end(task, a2a.StateInputRequired)
	back.refused(hi, a2a.CodeUnsupported, "next turn")
	next := answering(task, "go on")
	next.ReturnImmediately = true
	front.do(next)
	brokertest.Next(t, p.urls)
	ends(t, back.do(answering(asked, "this")), a2a.StateCompleted, "alice: this")

	back.send("ask")
	back.firstChunk("hold")
	front.cancel(task)
	for range 2 {
		brokertest.Next(t, brokertest.Next(t, p.turns).Lifetime().Done())
	}
	runs := p.runs.Load()
	back.refused(hi, a2a.CodeInvalidRequest, "its task has ended")
	if _, err := back.card(); err == nil {
		t.Error("a dead URL serves a card")
	}
	equal(t, "runs", p.runs.Load(), runs)
	equal(t, "the URL is in the log", strings.Contains(p.logged(), path.Base(url)), false)
}
