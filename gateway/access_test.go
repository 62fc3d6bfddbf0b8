package gateway_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

const plainEcho = "/api/v1/flow/echo/service/agent"

var guarded = map[string]string{
	"/a2a/echo":      fmt.Sprintf(sendV03, "hi"),
	plainEcho:        `{"question":"hi"}`,
	"/api/v1/agents": `{"operation":"list"}`,
	"/api/v1/tasks":  `{"operation":"list"}`,
}

func TestRefusalsSayNothingAndRunNothing(t *testing.T) {
	w := start(t, "")
	for path, body := range guarded {
		for credential, want := range map[string]reply{
			"":            {status: 401, body: `{"error":"auth failure"}`},
			"made.up9xyz": {status: 401, body: `{"error":"auth failure"}`},
			powerless:     {status: 403, body: `{"error":"access denied"}`},
		} {
			if got := w.do("POST", path, credential, body); got.status != want.status || got.body != want.body {
				t.Errorf("%s as %q: got %d %s", path, credential, got.status, got.body)
			}
		}
		if r := w.expect(path, breaking, body, 503, "not available"); strings.Contains(r.body, "directory") {
			t.Errorf("the regime's error reached the client: %s", r.body)
		}
	}
	w.expect("/a2a/secret", owner, guarded["/a2a/echo"], 403)
	w.expect(plainEcho, overseer, `{"question":"hi","workspace":"vault"}`, 403)
	w.expect("/api/v1/flow/secret/service/agent", owner, `{"question":"hi","workspace":"default"}`, 403)
	w.expect("/api/v1/tasks", owner, `{"operation":"list","workspace":"vault"}`, 403)
	w.expectRan(0)

	w.expect(plainEcho+"?token="+owner, "", guarded[plainEcho], 200)
	var logged strings.Builder
	for _, entry := range w.logs.All() {
		fmt.Fprintln(&logged, entry.Message, entry.ContextMap())
	}
	if log := logged.String(); !strings.Contains(log, "not in the directory") || strings.Contains(log, ".secret") || strings.Contains(log, "up9xyz") {
		t.Errorf("the log must hold the cause and no credential:\n%s", log)
	}
}

func TestOneUserCannotReachAnothersTasks(t *testing.T) {
	w := start(t, "")
	waiting := w.must(w.as(owner, "ask", a2a.V1), text("pick"))
	running := w.must(w.as(owner, "hold", a2a.V1), detached())
	brokertest.Until(t, "both handlers", func() bool { return w.ran.Load() == 2 })

	speak := func(stranger string, task *a2a.Task, agent string) {
		inContext := text("hi")
		inContext.Message.ContextID = task.ContextID
		for _, version := range versions {
			w.refused(w.as(stranger, agent, version), answer(task, "red"), a2a.CodeTaskNotFound)
			w.refused(w.as(stranger, "echo", version), inContext, a2a.CodeTaskNotFound)
		}
		s := w.dial(stranger)
		for _, body := range []string{`{"question":"x","task_id":"` + task.ID + `"}`, `{"question":"x","context_id":"` + task.ContextID + `"}`} {
			w.expect("/api/v1/flow/"+agent+"/service/agent", stranger, body, 404)
			s.expect(`{"id":"1","service":"agent","flow":"`+agent+`","request":`+body+`}`, "not-found")
		}
	}
	for agent, task := range map[string]*a2a.Task{"ask": waiting, "hold": running} {
		speak(overseer, task, agent)
		for _, stranger := range []string{other, twin} {
			speak(stranger, task, agent)
			referring := text("hi")
			referring.Message.ReferenceTaskIDs = []string{task.ID}
			for _, version := range versions {
				for _, request := range []a2a.Request{about(a2a.GetTask, task), about(a2a.CancelTask, task), about(a2a.SubscribeToTask, task), referring} {
					w.refused(w.as(stranger, agent, version), request, a2a.CodeTaskNotFound)
				}
			}
			s := w.dial(stranger)
			for _, operation := range []string{"get", "cancel"} {
				body := `{"operation":"` + operation + `","task_id":"` + task.ID + `"}`
				if theirs, none := w.expect("/api/v1/tasks", stranger, body, 404), w.expect("/api/v1/tasks", stranger, strings.Replace(body, task.ID, "none", 1), 404); theirs.body != none.body {
					t.Errorf("another's task gives %s, and a missing one %s", theirs.body, none.body)
				}
				s.expect(`{"id":"1","service":"tasks","request":`+body+`}`, "not-found")
			}
			s.expect(`{"id":"1","service":"a2a","flow":"`+agent+`","request":{"jsonrpc":"2.0","id":1,"method":"SubscribeToTask","params":{"id":"`+task.ID+`"}}}`, "not-found")
			w.expect("/api/v1/tasks", stranger, `{"operation":"list","context_id":"`+task.ContextID+`"}`, 200, `"tasks":[]`, `"total":0`)
			w.expect("/a2a/"+agent, stranger, `{"jsonrpc":"2.0","id":1,"method":"tasks/list","params":{}}`, 200, `"tasks":[]`, `"totalSize":0`)
		}
	}
	w.expectRan(2)

	// The owner may under any credential, and tasks:all may read and cancel.
	w.expect("/api/v1/tasks", overseer, `{"operation":"list"}`, 200, `"total":2`)
	w.expect("/api/v1/tasks", overseer, `{"operation":"get","workspace":"vault","task_id":"`+running.ID+`"}`, 404)
	w.expect("/api/v1/tasks", overseer, `{"operation":"cancel","task_id":"`+running.ID+`"}`, 200, `"state":"canceled"`, `"sub":"owner"`)
	brokertest.Next(t, w.stopped)
	last := answer(w.must(w.as(overseer, "ask", a2a.V1), about(a2a.GetTask, waiting)), "red")
	last.Message.ReferenceTaskIDs = []string{running.ID}
	if got := w.must(w.as(ownerToo, "ask", a2a.V1), last).Text(); got != "chose red" {
		t.Errorf("got %q", got)
	}
}

func TestEachUserHasTheirOwnShareOfRequests(t *testing.T) {
	w := start(t, "requests_per_minute: 1, burst: 2")
	w.expect(plainEcho, owner, guarded[plainEcho], 200)
	w.expect(plainEcho, ownerToo, guarded[plainEcho], 200)
	for path, body := range guarded {
		r := w.expect(path, owner, body, http.StatusTooManyRequests, "1 a minute")
		if wait := read[int](t, r.header.Get("Retry-After")); wait < 1 || wait > 60 {
			t.Errorf("Retry-After is %d", wait)
		}
	}
	w.dial(owner).expect(`{"id":"1","service":"agent","flow":"echo","request":{"question":"hi"}}`, "rate-limited", "retry_after")
	w.expect(plainEcho, other, guarded[plainEcho], 200)
	w.expectRan(3)
}

func TestAFullGatewaySaysSo(t *testing.T) {
	w := start(t, "max_running_tasks: 1")
	client := w.as(owner, "hold", a2a.V1)
	task := w.must(client, detached())
	if r := w.expect(plainEcho, owner, guarded[plainEcho], 503, "as many tasks"); r.header.Get("Retry-After") == "" {
		t.Error("there is no Retry-After")
	}
	w.must(client, about(a2a.CancelTask, task))
	w.expect(plainEcho, owner, guarded[plainEcho], 200)
}

func TestOnlyListedOriginsMayCall(t *testing.T) {
	const listed = "https://app.example.org"
	w := start(t, `cors_origins: ["https://App.example.org:443/"]`)
	for origin, want := range map[string]string{listed: listed, listed + ".evil.test": "", "http://app.example.org": "", "null": ""} {
		preflight := w.do("OPTIONS", "/a2a/echo", "", "", "Origin", origin, "Access-Control-Request-Method", "POST")
		for _, r := range []reply{preflight, w.do("POST", plainEcho, "", "", "Origin", origin)} {
			if got := r.header.Get("Access-Control-Allow-Origin"); got != want || r.header.Get("Vary") != "Origin" {
				t.Errorf("%s: allowed %q", origin, got)
			}
		}
		if ok := preflight.status == 204 && strings.Contains(preflight.header.Get("Access-Control-Allow-Headers"), "A2A-Version"); ok != (want != "") {
			t.Errorf("%s: the preflight gave %+v", origin, preflight)
		}
		if _, status := w.tryDial("", http.Header{"Origin": {origin}}); (status == http.StatusForbidden) != (want == "") {
			t.Errorf("%s: a socket gave %d", origin, status)
		}
	}
	if _, status := w.tryDial("", http.Header{"Origin": {w.GatewayURL}}); status != http.StatusSwitchingProtocols {
		t.Errorf("a socket from the gateway's own page gave %d", status)
	}
}
