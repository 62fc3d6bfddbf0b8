package gateway_test

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

var versions = []a2a.Version{a2a.V1, a2a.V03}

func TestEveryKindOfPartComesBackAndIsKept(t *testing.T) {
	w := start(t, "")
	parts := []a2a.Part{a2a.Text("naïve \"text\"\n\x00"), a2a.File("a.bin", "application/octet-stream", []byte{0, 255}), a2a.Data([]byte(`{"n":1}`))}
	for _, version := range versions {
		for _, method := range []a2a.Method{a2a.SendMessage, a2a.SendStreamingMessage} {
			client, request := w.as(owner, "echo", version), a2ahttp.NewSend(method, "")
			request.Message.Parts = parts
			sent := w.must(client, request)
			kept := w.must(client, about(a2a.GetTask, sent))
			for _, task := range []*a2a.Task{sent, kept} {
				if task.Status.State != a2a.StateCompleted || len(task.Artifacts) != 1 || !reflect.DeepEqual(task.Artifacts[0].Parts, parts) {
					t.Errorf("%s %s: got %+v", version, method, task)
				}
			}
			if len(kept.History) != 1 || kept.History[0].ID != request.Message.ID || kept.Metadata["trustmesh/receipt"] == nil {
				t.Errorf("%s %s: the stored task lacks its message or receipt: %+v", version, method, kept)
			}
		}
	}
}

func TestTheWireFormsDifferByVersion(t *testing.T) {
	w := start(t, "")
	w.expect("/a2a/echo", owner, fmt.Sprintf(sendV03, "hi"), 200, `"id":7`, `"kind":"task"`, `"state":"completed"`, `"kind":"text"`)
	v1 := `{"jsonrpc":"2.0","id":"x","method":"SendMessage","params":{"message":{"messageId":"m","role":"ROLE_USER","parts":[{"text":"hi"}]}}}`
	if r := w.do("POST", "/a2a/echo", owner, v1, "A2A-Version", "1.0"); !strings.Contains(r.body, `"result":{"task":`) ||
		!strings.Contains(r.body, "TASK_STATE_COMPLETED") || strings.Contains(r.body, `"kind"`) {
		t.Errorf("1.0 gave %s", r.body)
	}
	w.expect("/a2a/echo", owner, v1, 200, "-32601", "A2A-Version: 1.0")
	if r := w.do("POST", "/a2a/echo", owner, v1, "A2A-Version", "2.0"); !strings.Contains(r.body, "-32009") {
		t.Errorf("2.0 gave %s", r.body)
	}
	w.expectRan(2)
}

func TestATaskGoesOnThroughSeveralTurns(t *testing.T) {
	w := start(t, "")
	for _, version := range versions {
		client := w.as(owner, "ask", version)
		asked := w.must(client, text("pick"))
		if asked.Status.State != a2a.StateInputRequired || asked.Status.Message.Text() != "which one?" {
			t.Fatalf("got %+v", asked.Status)
		}
		astray := answer(asked, "blue")
		astray.Message.ContextID = "another"
		w.refused(client, astray, a2a.CodeInvalidParams)
		w.refused(w.as(owner, "echo", version), answer(asked, "blue"), a2a.CodeTaskNotFound)

		second := answer(asked, "red")
		for range 2 { // A client's repeat does not run again.
			if done := w.must(client, second); done.ID != asked.ID || done.ContextID != asked.ContextID || done.Text() != "chose red" {
				t.Errorf("got %+v", done)
			}
		}
		w.refused(client, answer(asked, "green"), a2a.CodeUnsupported)
		for length, want := range [][]string{nil, {"red"}, {"which one?", "red"}, {"pick", "which one?", "red"}, {"pick", "which one?", "red"}} {
			get := about(a2a.GetTask, asked)
			get.HistoryLength = &length
			var got []string
			for _, m := range w.must(client, get).History {
				got = append(got, m.Text())
			}
			if !slices.Equal(got, want) {
				t.Errorf("historyLength %d gave %q, want %q", length, got, want)
			}
		}
	}
	w.expectRan(4)
}

func TestADetachedTaskCanBeFollowed(t *testing.T) {
	w := start(t, "")
	for _, version := range versions {
		client := w.as(owner, "hold", version)
		task := w.must(client, detached())
		if task.Status.State != a2a.StateSubmitted {
			t.Fatalf("got %s", task.Status.State)
		}
		brokertest.Until(t, "the first chunk", func() bool { return w.must(client, about(a2a.GetTask, task)).Text() == "begun" })
		w.refused(client, answer(task, "more"), a2a.CodeUnsupported)
		var seen strings.Builder
		done, err := client.Task(t.Context(), about(a2a.SubscribeToTask, task), func(e a2a.Event) error {
			if e.Artifact != nil {
				if seen.WriteString(e.Artifact.Artifact.Text()); seen.String() == "begun" {
					w.release <- struct{}{}
				}
			}
			return nil
		})
		if err != nil || done.Status.State != a2a.StateCompleted || seen.String() != "begun, done" {
			t.Errorf("%s: saw %q, %+v, %v", version, seen.String(), done.Status, err)
		}
		w.refused(client, about(a2a.CancelTask, task), a2a.CodeTaskNotCancelable)
		if version == a2a.V1 {
			w.refused(client, about(a2a.SubscribeToTask, task), a2a.CodeUnsupported)
		} else if again := w.must(client, about(a2a.SubscribeToTask, task)); again.Text() != "begun, done" {
			t.Errorf("got %q", again.Text())
		}
	}
}

func TestCancellingATaskCancelsWhatItDelegated(t *testing.T) {
	w := start(t, "")
	client := w.as(owner, "front", a2a.V1)
	task := w.must(client, detached())
	brokertest.Until(t, "the sub-agent", func() bool { return w.ran.Load() == 1 })
	for _, method := range []a2a.Method{a2a.CancelTask, a2a.CancelTask, a2a.GetTask} {
		if got := w.must(client, about(method, task)).Status.State; got != a2a.StateCanceled {
			t.Errorf("%s: the task is %s", method, got)
		}
	}
	brokertest.Next(t, w.stopped)

	asker := w.as(owner, "ask", a2a.V1)
	waiting := w.must(asker, text("pick"))
	if got := w.must(asker, about(a2a.CancelTask, waiting)).Status.State; got != a2a.StateCanceled {
		t.Errorf("the waiting task is %s", got)
	}
	w.refused(asker, answer(waiting, "red"), a2a.CodeUnsupported)
}

func TestListingFiltersAndPages(t *testing.T) {
	w := start(t, "")
	client := w.as(owner, "ask", a2a.V1)
	var tasks []*a2a.Task
	for i := range 5 {
		request := text("pick")
		request.Message.ContextID = fmt.Sprint("talk-", i%2)
		tasks = append(tasks, w.must(client, request))
	}
	brokertest.Until(t, "a later millisecond", func() bool { return time.Since(tasks[4].Status.Time) > 2*time.Millisecond })
	done := w.must(client, answer(tasks[0], "red"))
	w.must(w.as(owner, "echo", a2a.V1), text("another agent's"))
	list := func(q a2a.TaskQuery) (list *a2a.TaskList) {
		t.Helper()
		if err := client.Do(t.Context(), a2a.Request{Method: a2a.ListTasks, Query: q}, func(r a2a.Response) error { list = r.List; return nil }); err != nil {
			t.Fatal(err)
		}
		return list
	}
	for q, want := range map[a2a.TaskQuery]int{
		{}: 5, {ContextID: "talk-1"}: 2, {State: a2a.StateInputRequired}: 4, {UpdatedSince: done.Status.Time}: 1, {ContextID: "none"}: 0,
	} {
		if got := list(q); len(got.Tasks) != want || got.Total != want || got.NextPageToken != "" {
			t.Errorf("%+v gave %d of %d tasks, want %d", q, len(got.Tasks), got.Total, want)
		}
	}
	if bare, full := list(a2a.TaskQuery{}).Tasks[0], list(a2a.TaskQuery{IncludeArtifacts: true}).Tasks[0]; bare.ID != done.ID || bare.Artifacts != nil || full.Text() != "chose red" {
		t.Errorf("the latest is %+v, and with artifacts %+v", bare, full)
	}
	seen, pages := map[string]bool{}, 0
	for q := (a2a.TaskQuery{PageSize: 2}); pages == 0 || q.PageToken != ""; pages++ {
		page := list(q)
		for _, task := range page.Tasks {
			seen[task.ID] = true
		}
		q.PageToken = page.NextPageToken
	}
	if len(seen) != 5 || pages != 3 {
		t.Errorf("paging gave %d tasks in %d pages", len(seen), pages)
	}
	w.refused(client, a2a.Request{Method: a2a.ListTasks, Query: a2a.TaskQuery{PageToken: "made-up"}}, a2a.CodeInvalidParams)
}

func TestAFailedTaskSaysWhy(t *testing.T) {
	w := start(t, "")
	if task := w.must(w.as(owner, "fail", a2a.V1), text("print")); task.Status.State != a2a.StateFailed || task.Text() != "out of paper" {
		t.Errorf("got %+v", task.Status)
	}
	task := w.must(w.as(owner, "down", a2a.V1), text("hello"))
	if task.Status.State != a2a.StateFailed || taskwire.Get[string](task.Metadata, taskwire.KeyReason) != taskwire.ReasonUnreachable {
		t.Errorf("got %+v %s", task.Status, task.Metadata)
	}
}

func TestBadRequestsGetTheirCodeAndRunNothing(t *testing.T) {
	w := start(t, "")
	rpc := func(method, params string) string {
		return `{"jsonrpc":"2.0","id":7,"method":"` + method + `","params":` + params + `}`
	}
	for body, code := range map[string]string{
		``:                            "-32700",
		`{"jsonrpc":`:                 "-32700",
		"\xff\xfe":                    "-32700",
		`[]`:                          "-32600",
		`{"id":7,"method":"x"}`:       "-32600",
		rpc("tasks/burn", `{}`):       "-32601",
		rpc("message/send", `{}`):     "-32602",
		rpc("message/send", `"text"`): "-32602",
		rpc("message/send", `{"message":{"messageId":"m","role":"user","parts":"hi"}}`): "-32602",
		rpc("message/send", `{"message":{"messageId":"m","role":"user","parts":[]}}`):   "-32602",
		rpc("tasks/get", `{"id":5}`):                       "-32602",
		rpc("tasks/get", `{"id":"none"}`):                  "-32001",
		rpc("tasks/cancel", `{"id":"' OR 1=1; --\u0000"}`): "-32001",
		rpc("tasks/resubscribe", `{"id":"none"}`):          "-32001",
		rpc("tasks/pushNotificationConfig/get", `{}`):      "-32003",
		rpc("agent/getAuthenticatedExtendedCard", `{}`):    "-32007",
		rpc("message/send", strings.Repeat("[", 100_000)):  "nested",
	} {
		w.expect("/a2a/echo", owner, body, 200, code, `"error"`)
	}
	w.expect("/a2a/nobody", owner, fmt.Sprintf(sendV03, "hi"), 404, "-32601", `no agent \"nobody\"`)
	many := text("hi")
	many.Message.ReferenceTaskIDs = slices.Repeat([]string{"t"}, 101)
	w.refused(w.as(owner, "echo", a2a.V1), many, a2a.CodeInvalidParams)
	w.expectRan(0)
}

func TestABodyThatLeavesNoRoomForItsTokenIsRefused(t *testing.T) {
	w := start(t, "")
	const limit = 262144
	for _, size := range []int{limit - 100, limit + 1} {
		body := fmt.Sprintf(sendV03, strings.Repeat("x", size-len(sendV03)+2))
		w.expect("/a2a/echo", owner, body, http.StatusRequestEntityTooLarge, "262144")
	}
	w.expectRan(0)
	w.expect("/api/v1/tasks", owner, `{"operation":"list"}`, 200, `"total":0`)
	if task := w.must(w.as(owner, "echo", a2a.V1), text(strings.Repeat("x", limit-4000))); len(task.Text()) != limit-4000 {
		t.Errorf("a body that fits gave %+v", task.Status)
	}
}

func TestAClientThatStopsReadingHoldsUpNobody(t *testing.T) {
	w := start(t, "")
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(w.GatewayURL, "http://"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	body := strings.Replace(fmt.Sprintf(sendV03, "go"), "message/send", "message/stream", 1)
	if _, err := fmt.Fprintf(conn, "POST /a2a/flood HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n%s", owner, len(body), body); err != nil {
		t.Fatal(err)
	}
	brokertest.Until(t, "the unread task to complete", func() bool {
		return strings.Contains(w.expect("/api/v1/tasks", owner, `{"operation":"list"}`, 200).body, `"state":"completed"`)
	})
	if got := w.must(w.as(other, "echo", a2a.V1), text("hi")).Text(); got != "hi" {
		t.Errorf("got %q", got)
	}
}

func TestAStreamEndsWhenItsCredentialExpires(t *testing.T) {
	w := start(t, "")
	task, err := w.as(brief, "hold", a2a.V1).Task(t.Context(), a2ahttp.NewSend(a2a.SendStreamingMessage, "go"), nil)
	if fault, ok := errors.AsType[*a2a.Error](err); !ok || fault.Message != "auth failure" {
		t.Fatalf("got %v", err)
	}
	if state := w.must(w.as(owner, "hold", a2a.V1), about(a2a.GetTask, task)).Status.State; state.Settled() {
		t.Errorf("the task is %s, and should go on", state)
	}
}

func TestCardsAreOpenAndNameTheGateway(t *testing.T) {
	w := start(t, `default_agent: echo, public_url: "https://mesh.example.org/base/"`)
	for path, id := range map[string]string{"/.well-known/agent-card.json": "echo", "/a2a/ask/.well-known/agent-card.json": "ask"} {
		card, err := a2a.ParseAgentCard([]byte(w.do("GET", path, "", "").body))
		url := "https://mesh.example.org/base/a2a/" + id
		if err != nil || card.Name != id || !card.Streaming || !card.BearerAuth ||
			!slices.Equal(card.Endpoints, []a2a.Endpoint{{URL: url, Version: a2a.V1}, {URL: url, Version: a2a.V03}}) {
			t.Errorf("%s: %+v, %v", path, card, err)
		}
	}
	for id, status := range map[string]int{"nobody": 404, "down": 503} {
		if r := w.do("GET", "/a2a/"+id+"/.well-known/agent-card.json", "", ""); r.status != status {
			t.Errorf("%s: %+v", id, r)
		}
	}
}
