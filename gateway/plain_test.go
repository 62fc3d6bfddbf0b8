package gateway_test

import (
	"crypto/sha256"
	"encoding/base64"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/brokertest"
)

type plainAnswer struct {
	Answer, State string
	TaskID        string `json:"task_id"`
}

func TestThePlainCall(t *testing.T) {
	w := start(t, "")
	if got := read[plainAnswer](t, w.expect(plainEcho, owner, `{"question":"<b>hi</b>"}`, 200).body); got.Answer != "<b>hi</b>" || got.TaskID == "" {
		t.Errorf("got %+v", got)
	}
	const ask = "/api/v1/flow/ask/service/agent"
	asked := read[plainAnswer](t, w.expect(ask, owner, `{"question":"pick"}`, 200, "which one?", "input-required").body)
	w.expect(ask, owner, `{"question":"red","task_id":"`+asked.TaskID+`"}`, 200, "chose red")
	w.expect(ask, owner, `{"question":"red","task_id":"`+asked.TaskID+`"}`, 409, "takes no message")
	w.expect("/api/v1/flow/fail/service/agent", owner, `{"question":"print"}`, 502, "task-failed", "out of paper", "task_id")
	w.expect("/api/v1/flow/nobody/service/agent", owner, `{"question":"hi"}`, 404, "no agent")
	for body, want := range map[string]string{
		`{`: "cannot be read", `{"question":5}`: "cannot be read", `{"question":"a","question":"b"}`: "cannot be read", `{}`: "needs a question",
		`{"question":"hi","flow":"ask"}`: "two agents", `{"question":"hi","streaming":true}`: "only on the socket",
		`{"question":"hi","context_id":"` + strings.Repeat("x", 257) + `"}`: "256 bytes",
	} {
		w.expect(plainEcho, owner, body, 400, "invalid-argument", want)
	}
	w.expectRan(4)
}

func TestAgentsAreListedByWorkspace(t *testing.T) {
	w := start(t, "")
	const path = "/api/v1/agents"
	if body := w.expect(path, owner, `{"operation":"list"}`, 200, `"id":"echo"`, `"id":"down"`).body; strings.Contains(body, "secret") {
		t.Errorf("another workspace's agent is listed: %s", body)
	}
	w.expect(path, overseer, `{"operation":"list","workspace":"vault"}`, 200, `[{"id":"secret"`)
	w.expect(path, overseer, `{"operation":"list","workspace":"empty"}`, 200, `{"agents":[]}`)
	w.expect(path, owner, `{"operation":"get","agent":"front"}`, 200, `"calls":["hold"]`, "Delegates each task", w.GatewayURL+"/a2a/front")
	w.expect(path, owner, `{"operation":"get","agent":"secret"}`, 403)
	w.expect(path, owner, `{"operation":"get"}`, 400, "needs an agent")
	w.expect(path, owner, `{"operation":"delete"}`, 400, "one of list, get")
	w.expect(path, overseer, `{"operation":"list","workspace":"a\u0000b"}`, 400, "workspace")
}

func TestAStoredTaskKeepsItsOwnerReceiptAndTree(t *testing.T) {
	w := start(t, "")
	go func() { w.release <- struct{}{} }()
	id := read[plainAnswer](t, w.expect("/api/v1/flow/front/service/agent", owner, `{"question":"go"}`, 200).body).TaskID
	task := read[struct {
		Task struct {
			Answer, Receipt string
			SignedReply     string `json:"signed_reply"`
			Owner           struct{ Sub, IDP string }
			Delegations     []struct{ Agent, State, Receipt string }
		}
	}](t, w.expect("/api/v1/tasks", owner, `{"operation":"get","task_id":"`+id+`"}`, 200).body).Task
	if task.Answer != "begun, done" || task.Owner.Sub != "owner" || task.Owner.IDP != "test" ||
		len(task.Delegations) != 1 || task.Delegations[0].Agent != "hold" || task.Delegations[0].Receipt == "" {
		t.Fatalf("got %+v", task)
	}
	claims := brokertest.Must(base64.RawURLEncoding.DecodeString(strings.Split(task.Receipt, ".")[1]))
	sum := sha256.Sum256([]byte(task.SignedReply))
	if receipt := read[struct{ Iss, Body string }](t, string(claims)); receipt.Iss != "front" || receipt.Body != base64.RawURLEncoding.EncodeToString(sum[:]) {
		t.Errorf("the receipt %s does not cover the stored reply", claims)
	}
	for body, want := range map[string]string{
		`{"operation":"get"}`: "needs a task_id", `{"operation":"list","state":"sleepy"}`: "sleepy", `{"operation":"list","page_size":101}`: "1 to 100",
		`{"operation":"list","updated_since":"yesterday"}`: "updated_since", `{"operation":"list","page_token":"x"}`: "page token", `{}`: "one of list, get, cancel",
	} {
		w.expect("/api/v1/tasks", owner, body, 400, want)
	}
	w.expect("/api/v1/tasks", owner, `{"operation":"cancel","task_id":"`+id+`"}`, 409, "already completed")
}

func TestOldTasksAreDeleted(t *testing.T) {
	w := start(t, "task_retention_seconds: 1")
	running := w.must(w.as(owner, "hold", "1.0"), detached())
	id := read[plainAnswer](t, w.expect(plainEcho, owner, `{"question":"hi"}`, 200).body).TaskID
	brokertest.Until(t, "the ended task to go", func() bool {
		return w.do("POST", "/api/v1/tasks", owner, `{"operation":"get","task_id":"`+id+`"}`).status == 404
	})
	w.expect("/api/v1/tasks", owner, `{"operation":"list"}`, 200, running.ID, `"total":1`)
}
