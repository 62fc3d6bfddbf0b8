package front_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/testenv"
)

// call is a request that a scripted upstream has got.
type call struct {
	a2a.Request
	w http.ResponseWriter
	r *http.Request
	*a2ahttp.Responder
}

// task answers with a snapshot of the upstream's task.
func (c call) task(state a2a.State, chunks ...string) {
	task := &a2a.Task{ID: "theirs", ContextID: "their-context", Status: a2a.Status{State: state}}
	for _, chunk := range chunks {
		task.Apply(a2a.Event{Artifact: &a2a.ArtifactUpdate{Append: true, Artifact: a2a.Artifact{ID: "a", Parts: []a2a.Part{a2a.Text(chunk)}}}})
	}
	_ = c.Send(a2a.Response{Event: a2a.Event{Task: task}}) // The test sees what is missing.
}

func streamingCard(name, url string) a2a.AgentCard {
	return a2a.AgentCard{Name: name, Streaming: true, Endpoints: []a2a.Endpoint{{URL: url, Version: a2a.V1}}}
}

// script is an upstream. A card with no name is not served.
func script(card a2a.AgentCard, serve func(call)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Method == http.MethodPost:
			request, _ := a2a.ParseRequest(brokertest.Must(io.ReadAll(r.Body)))
			serve(call{request, w, r, a2ahttp.NewResponder(w, r, request)})
		case card.Name == "":
			http.NotFound(w, r)
		default:
			_, _ = w.Write(brokertest.Must(card.Marshal()))
		}
	})
}

func serveScript(t *testing.T, card a2a.AgentCard, serve func(call)) string {
	server := httptest.NewServer(script(card, serve))
	t.Cleanup(server.Close)
	return server.URL
}

// fronting starts a mesh in which the agent front is a streaming script.
func fronting(t *testing.T, moreKeys string, serve func(call)) mesh {
	t.Parallel()
	return start(t, fmt.Sprintf("id: front, upstream: %q%s", serveScript(t, streamingCard("Script", "/"), serve), moreKeys))
}

func recording(calls chan<- call) func(call) {
	return func(c call) {
		calls <- c
		c.task(a2a.StateCompleted, "done")
	}
}

func ourHeaders(c call) map[string]string {
	ours := map[string]string{}
	for name, values := range c.r.Header {
		if short, ok := strings.CutPrefix(name, "X-Trustmesh-"); ok {
			ours[short] = strings.Join(values, " AND ")
		}
	}
	return ours
}

func TestUpstreamGetsTheVerifiedUserAndNothingThatPosesAsIt(t *testing.T) {
	calls := make(chan call, 4)
	m := fronting(t, ", upstream_headers: {X-Api-Key: their-key}\nid: relay, builtin: relay, calls: [front]", recording(calls))
	c := m.as(t, "alice", "front")
	for _, name := range []string{"User", "Roles", "Secret", "Delegate", "Other"} {
		c.Header.Set("X-Trustmesh-"+name, "forged")
	}
	forged := json.RawMessage(`"forged"`)
	metadata := a2a.Metadata{"X-Trustmesh-User": forged, "trustmesh/user": forged, "TRUSTMESH_USER": forged, "theme": json.RawMessage(`"dark"`)}
	request := a2ahttp.NewSend(a2a.SendMessage, "hi")
	request.Metadata, request.Message.Metadata, request.Message.Parts[0].Metadata = metadata, metadata, metadata
	request.AcceptedOutputModes, request.Message.ReferenceTaskIDs = []string{"text/csv"}, []string{c.send("earlier").ID}
	brokertest.Next(t, calls)
	task := ends(t, c.do(request), a2a.StateCompleted, "done")

	got := brokertest.Next(t, calls)
	headers := ourHeaders(got)
	secret := brokertest.Must(os.ReadFile(filepath.Join(m.Dir, ".trustmesh", "front", "upstream-secret")))
	equal(t, "headers", fmt.Sprint(headers), fmt.Sprint(map[string]string{
		"User": "alice", "Idp": "test", "Name": "Alice%20%C3%96", "Email": "alice@example.org", "Roles": "ops,audit", "Groups": "", "Scopes": "*",
		"Verified": "true", "Chain": "", "Task": task.ID, "Context": got.Message.ContextID, "Secret": strings.TrimSpace(string(secret)), "Delegate": headers["Delegate"],
	}))
	equal(t, "the delegation URL is on loopback", strings.HasPrefix(headers["Delegate"], "http://127.0.0.1:"), true)
	equal(t, "credentials", got.r.Header.Get("Authorization")+got.r.Header.Get("X-Api-Key"), "their-key")
	for _, metadata := range []a2a.Metadata{got.Metadata, got.Message.Metadata, got.Message.Parts[0].Metadata} {
		equal(t, "metadata", fmt.Sprint(slices.Collect(maps.Keys(metadata))), "[theme]")
	}
	equal(t, "modes and references", fmt.Sprint(got.AcceptedOutputModes, got.Message.ReferenceTaskIDs), "[text/csv] []")

	ends(t, m.as(t, "odd", "relay").send("hi"), a2a.StateCompleted, "done")
	headers = ourHeaders(brokertest.Next(t, calls))
	equal(t, "encoded", strings.Join([]string{headers["User"], headers["Name"], headers["Roles"], headers["Chain"]}, " "),
		"a%2Bb%2541%7C%C3%A9 x%0D%0AX-Trustmesh-User:%20root guest%2Cadmin,%20b%20 relay")
}

func TestUsersNeverShareAContextOrAMessageID(t *testing.T) {
	t.Parallel()
	calls := make(chan call, 4)
	// A gateway refuses another user's context, but an agent can name any.
	sameIDs := func(ctx context.Context, task *agent.Task) error {
		_, err := task.Call(ctx, agent.Call{Agent: "front", Message: a2a.Message{ID: "shared", ContextID: "shared", Parts: task.Message().Parts}})
		return err
	}
	url := serveScript(t, streamingCard("Script", "/"), recording(calls))
	m := start(t, fmt.Sprintf("id: front, upstream: %q\nid: same, external: true, calls: [front]", url), testenv.Agent{ID: "same", Handler: sameIDs})
	sendAs := func(user string) a2a.Message {
		ends(t, m.as(t, user, "same").send("hi"), a2a.StateCompleted, "")
		return brokertest.Next(t, calls).Message
	}
	first, other := sendAs("alice"), sendAs("odd")
	equal(t, "one user's context", sendAs("alice").ContextID, first.ContextID)
	equal(t, "another user has the same ids", other.ContextID == first.ContextID || other.ID == first.ID, false)
}

func TestUpstreamThatIsDownFailsTasksUntilItComesUp(t *testing.T) {
	t.Parallel()
	address := proctest.FreeAddress(t)
	m := start(t, fmt.Sprintf("id: front, upstream: \"http://%s\"", address))
	c := m.as(t, "alice", "front")
	m.log.Await(t, "could not get the upstream's card", "refused")
	ends(t, c.send("hi"), a2a.StateFailed, "connection refused")

	for _, name := range []string{"First", "Second"} {
		server := &httptest.Server{Listener: brokertest.Must(net.Listen("tcp", address)), Config: &http.Server{
			Handler: script(streamingCard(name, "/"+name), func(c call) {
				if c.r.URL.Path != "/"+name {
					http.NotFound(c.w, c.r)
					return
				}
				c.task(a2a.StateCompleted, name)
			}),
		}}
		server.Start()
		ends(t, c.send("hi"), a2a.StateCompleted, name)
		c.awaitCard(name)
		server.Close()
		ends(t, c.send("hi"), a2a.StateFailed, "the upstream failed")
		brokertest.Until(t, "the card is missed", func() bool {
			return m.log.FilterMessageSnippet("could not get").Len() > m.log.FilterMessageSnippet("got the upstream's card").Len()
		})
	}
}

func TestOnlyTheConfiguredOriginIsCalled(t *testing.T) {
	t.Parallel()
	var strays atomic.Int32
	elsewhere := serveScript(t, a2a.AgentCard{}, func(call) { strays.Add(1) })
	own := serveScript(t, streamingCard("Script", elsewhere+"/rpc"), func(c call) {
		if c.Message.Text() == "redirect" {
			http.Redirect(c.w, c.r, elsewhere, http.StatusTemporaryRedirect)
			return
		}
		c.task(a2a.StateCompleted, c.r.URL.Path)
	})
	c := start(t, fmt.Sprintf("id: front, upstream: %q, description: Ours", own)).as(t, "alice", "front")
	ends(t, c.send("hi"), a2a.StateCompleted, "/rpc")
	ends(t, c.send("redirect"), a2a.StateFailed, "HTTP 307")
	equal(t, "requests elsewhere", strays.Load(), 0)
	equal(t, "description", c.awaitCard("Script").Description, "Ours")
}

func TestVersionAndStreamingAreFoundOut(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		card a2a.AgentCard
		code a2a.Code
	}{
		"no card":         {a2a.AgentCard{}, a2a.CodeMethodNotFound},
		"a mistaken card": {streamingCard("Script", "/"), a2a.CodeVersionNotSupported},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var wrong, polls atomic.Int32
			url := serveScript(t, c.card, func(got call) {
				switch {
				case got.Version != a2a.V03:
					wrong.Add(1)
					got.Fail(http.StatusOK, &a2a.Error{Code: c.code})
				case got.Method.Streams():
					wrong.Add(1)
					got.Fail(http.StatusOK, &a2a.Error{Code: a2a.CodeUnsupported})
				case got.Method.Sends() && got.ReturnImmediately:
					got.task(a2a.StateSubmitted)
				case polls.Add(1) == 1:
					got.task(a2a.StateWorking, "one ")
				case polls.Load() == 2:
					got.w.WriteHeader(http.StatusServiceUnavailable)
				default:
					got.task(a2a.StateCompleted, "one ", "two")
				}
			})
			front := start(t, fmt.Sprintf("id: front, upstream: %q", url)).as(t, "alice", "front")
			equal(t, "answer", ends(t, front.do(a2ahttp.NewSend(a2a.SendStreamingMessage, "hi")), a2a.StateCompleted, "").Text(), "one two")
			equal(t, "it tried another way first", wrong.Swap(0) > 0, true)
			ends(t, front.send("hi"), a2a.StateCompleted, "one two")
			equal(t, "wrong tries the second time", wrong.Load(), 0)
		})
	}
}

func TestBadUpstreamFailsOnlyThatTask(t *testing.T) {
	raw := func(contentType, body string) func(call) {
		return func(c call) {
			c.w.Header().Set("Content-Type", contentType)
			_, _ = io.WriteString(c.w, body)
		}
	}
	result := func(value string) func(call) {
		return raw("application/json", `{"jsonrpc":"2.0","id":1,"result":`+value+`}`)
	}
	cases := map[string]struct {
		serve func(call)
		cause string
	}{
		"html":      {raw("text/html", "<html>"), "no A2A response"},
		"empty":     {raw("application/json", ""), "no A2A response"},
		"no events": {raw("text/event-stream", ": hello\n\n"), "without an answer"},
		"number":    {result("7"), "no A2A response"},
		"deep":      {result(strings.Repeat("[", 1000)), "levels deep"},
		"list":      {result(`{"tasks":[]}`), "a list"},
		"no id":     {result(`{"task":{"status":{"state":"working"}}}`), "no id"},
		"bad state": {result(`{"task":{"id":"t","status":{"state":"tired"}}}`), "not a task state"},
		"no parts":  {result(`{"message":{"role":"agent"}}`), "empty message"},
		"silent":    {func(c call) { c.task(a2a.StateFailed) }, "gave no reason"},
		"error":     {func(c call) { c.Fail(http.StatusOK, &a2a.Error{Code: a2a.CodeInternal, Message: "out of paper"}) }, "out of paper"},
		"hang up":   {func(call) { panic(http.ErrAbortHandler) }, "EOF"},
		"other task": {func(c call) {
			c.task(a2a.StateWorking)
			_ = c.Send(a2a.Response{Event: a2a.Event{Status: &a2a.StatusUpdate{TaskID: "other", Status: a2a.Status{State: a2a.StateCompleted}}}})
		}, "another task"},
		"garbage later": {func(c call) { c.task(a2a.StateWorking); _, _ = io.WriteString(c.w, "data: {\n\n") }, "no A2A response"},
		"huge file": {func(c call) {
			_ = c.Send(a2a.Response{Event: a2a.Event{Artifact: &a2a.ArtifactUpdate{TaskID: "t", Artifact: a2a.Artifact{ID: "a", Parts: []a2a.Part{a2a.File("f", "", make([]byte, 300<<10))}}}}})
		}, "cannot be passed on"},
		"tells secrets": {func(c call) {
			http.Error(c.w, "bad "+c.r.Header.Get("X-Trustmesh-Secret")+" "+c.r.Header.Get("X-Trustmesh-Secret")[:20], http.StatusInternalServerError)
		}, "HTTP 500 Internal Server Error: bad [hidden] [hidden]"},
	}
	t.Parallel()
	url := serveScript(t, streamingCard("Script", "/"), func(c call) {
		if bad, ok := cases[c.Message.Text()]; ok {
			bad.serve(c)
		} else {
			c.task(a2a.StateCompleted, "fine")
		}
	})
	c := startWith(t, smallMessages, fmt.Sprintf("id: front, upstream: %q", url)).as(t, "alice", "front")
	for name, bad := range cases {
		t.Log(name)
		ends(t, c.send(name), a2a.StateFailed, bad.cause)
		ends(t, c.send("good"), a2a.StateCompleted, "fine")
	}
}

func TestUpstreamThatHangsTimesOutAndIsCancelled(t *testing.T) {
	cancels := make(chan string, 2)
	m := fronting(t, ", timeout_seconds: 3", func(c call) {
		if c.Method == a2a.CancelTask {
			cancels <- c.TaskID + " " + c.r.Header.Get("X-Trustmesh-User")
			c.task(a2a.StateCanceled)
			return
		}
		if c.Message.Text() == "later" {
			c.task(a2a.StateWorking)
		}
		<-c.r.Context().Done()
	})
	c := m.as(t, "alice", "front")
	for _, task := range []*a2a.Task{c.begin("at once"), c.begin("later")} {
		brokertest.Until(t, "the task ends", func() bool { return c.get(task).Status.State.Ended() })
		ends(t, c.get(task), a2a.StateFailed, "did not finish within 3s")
	}
	equal(t, "cancel", brokertest.Next(t, cancels), "theirs alice")
}

func TestCancelThatComesBeforeTheUpstreamsIDStillReachesIt(t *testing.T) {
	calls := make(chan call, 2)
	cancelled, proceed := context.WithCancel(t.Context())
	defer proceed()
	c := fronting(t, "", func(c call) {
		calls <- c
		<-cancelled.Done()
		c.task(a2a.StateWorking)
	}).as(t, "alice", "front")
	task := c.begin("hi")
	brokertest.Next(t, calls)
	c.cancel(task)
	proceed()
	equal(t, "method", brokertest.Next(t, calls).Method, a2a.CancelTask)
}

func TestBrokenStreamIsFinishedByPolling(t *testing.T) {
	c := fronting(t, "", func(c call) {
		if c.Method == a2a.GetTask {
			c.task(a2a.StateCompleted, "one ", "two")
			return
		}
		c.task(a2a.StateWorking, "one ")
		panic(http.ErrAbortHandler)
	}).as(t, "alice", "front")
	equal(t, "answer", ends(t, c.send("hi"), a2a.StateCompleted, "").Text(), "one two")
}

func TestLaterTurnKeepsTheUpstreamsIDsAndTheDelegationURL(t *testing.T) {
	calls := make(chan call, 2)
	c := fronting(t, "", func(c call) {
		calls <- c
		if c.task(a2a.StateInputRequired); c.Message.TaskID != "" {
			c.task(a2a.StateCompleted, c.Message.Text())
		}
		<-c.r.Context().Done() // It never ends a stream.
	}).as(t, "alice", "front")
	ends(t, c.do(answering(ends(t, c.send("hi"), a2a.StateInputRequired, ""), "this")), a2a.StateCompleted, "this")
	first, second := brokertest.Next(t, calls), brokertest.Next(t, calls)
	equal(t, "ids", second.Message.TaskID+" "+second.Message.ContextID, "theirs their-context")
	equal(t, "URL", ourHeaders(second)["Delegate"], ourHeaders(first)["Delegate"])
}
