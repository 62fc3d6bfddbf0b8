package a2a_test

import (
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
)

func result(json string) string { return `{"jsonrpc":"2.0","id":7,"result":` + json + `}` }

func TestResponseJSON(t *testing.T) {
	message := a2a.Message{ID: "m1", Role: a2a.RoleAgent, Parts: []a2a.Part{a2a.Text("hi")}}
	artifact := a2a.Artifact{ID: "a1", Name: "n", Description: "d", Parts: message.Parts}
	task := &a2a.Task{
		ID: "t1", ContextID: "c1", Artifacts: []a2a.Artifact{artifact}, History: []a2a.Message{message},
		Status: a2a.Status{State: a2a.StateCompleted, Time: time.Date(2027, 1, 15, 8, 0, 0, 5e6, time.UTC)},
	}
	status := func(s a2a.Status) a2a.Event {
		return a2a.Event{Status: &a2a.StatusUpdate{TaskID: "t1", ContextID: "c1", Status: s}}
	}
	const (
		ids        = `"taskId":"t1","contextId":"c1"`
		message1   = `{"messageId":"m1","role":"ROLE_AGENT","parts":[{"text":"hi"}]}`
		message03  = `{"kind":"message","messageId":"m1","role":"agent","parts":[{"kind":"text","text":"hi"}]}`
		artifact1  = `{"artifactId":"a1","name":"n","description":"d","parts":[{"text":"hi"}]}`
		artifact03 = `{"artifactId":"a1","name":"n","description":"d","parts":[{"kind":"text","text":"hi"}]}`
		task1      = `{"id":"t1","contextId":"c1","status":{"state":"TASK_STATE_COMPLETED","timestamp":"2027-01-15T08:00:00.005Z"},
			"artifacts":[` + artifact1 + `],"history":[` + message1 + `]}`
		task03 = `{"kind":"task","id":"t1","contextId":"c1","status":{"state":"completed","timestamp":"2027-01-15T08:00:00.005Z"},
			"artifacts":[` + artifact03 + `],"history":[` + message03 + `]}`
	)
	for name, c := range map[string]struct {
		method  a2a.Method
		event   a2a.Event
		v1, v03 string
	}{
		"task for a send":         {a2a.SendMessage, a2a.Event{Task: task}, `{"task":` + task1 + `}`, task03},
		"task for a subscription": {a2a.SubscribeToTask, a2a.Event{Task: task}, `{"task":` + task1 + `}`, task03},
		"task for a get":          {a2a.GetTask, a2a.Event{Task: task}, task1, task03},
		"task for a cancel":       {a2a.CancelTask, a2a.Event{Task: task}, task1, task03},
		"message":                 {a2a.SendMessage, a2a.Event{Message: &message}, `{"message":` + message1 + `}`, message03},
		"interim status": {a2a.SendStreamingMessage, status(a2a.Status{State: a2a.StateWorking}),
			`{"statusUpdate":{` + ids + `,"status":{"state":"TASK_STATE_WORKING"}}}`,
			`{"kind":"status-update",` + ids + `,"status":{"state":"working"},"final":false}`},
		"last status": {a2a.SendStreamingMessage, status(a2a.Status{State: a2a.StateInputRequired, Message: &message}),
			`{"statusUpdate":{` + ids + `,"status":{"state":"TASK_STATE_INPUT_REQUIRED","message":` + message1 + `}}}`,
			`{"kind":"status-update",` + ids + `,"status":{"state":"input-required","message":` + message03 + `},"final":true}`},
		"unknown state": {a2a.SendStreamingMessage, status(a2a.Status{State: a2a.StateUnknown}),
			`{"statusUpdate":{` + ids + `,"status":{"state":"TASK_STATE_UNSPECIFIED"}}}`,
			`{"kind":"status-update",` + ids + `,"status":{"state":"unknown"},"final":false}`},
		"chunk": {a2a.SendStreamingMessage,
			a2a.Event{Artifact: &a2a.ArtifactUpdate{TaskID: "t1", ContextID: "c1", Artifact: artifact, Append: true, LastChunk: true}},
			`{"artifactUpdate":{` + ids + `,"artifact":` + artifact1 + `,"append":true,"lastChunk":true}}`,
			`{"kind":"artifact-update",` + ids + `,"artifact":` + artifact03 + `,"append":true,"lastChunk":true}`},
	} {
		for version, want := range map[a2a.Version]string{a2a.V1: result(c.v1), a2a.V03: result(c.v03)} {
			t.Run(name+" in "+string(version), func(t *testing.T) {
				response := a2a.Response{ID: "7", Event: c.event}
				body, err := response.Marshal(version, c.method)
				wantJSON(t, body, err, want)
				read, err := a2a.ParseResponse([]byte(want))
				wantEqual(t, err, nil)
				wantEqual(t, read, response)
			})
		}
	}
}

func TestErrorJSON(t *testing.T) {
	response := a2a.Response{Error: a2a.NewError(a2a.CodeInvalidRequest, "Authentication failed", "expired", "t1")}
	for _, version := range versions {
		body, err := response.Marshal(version, a2a.SendMessage)
		wantJSON(t, body, err,
			`{"jsonrpc":"2.0","id":null,"error":{"code":-32600,"message":"Authentication failed","data":{"reason":"expired","task_id":"t1"}}}`)
		read, err := a2a.ParseResponse(body)
		wantEqual(t, err, nil)
		wantEqual(t, read, response)
		wantEqual(t, read.Error.Error(), "Authentication failed (expired)")
	}
	for _, data := range []string{``, `null`, `"text"`, `[{"reason":"x"}]`, `{"reason":5}`} {
		wantEqual(t, (&a2a.Error{Message: "No", Data: []byte(data)}).Error(), "No")
	}
}

func TestBadResponses(t *testing.T) {
	for body, says := range map[string]string{
		`{`:                                  "invalid JSON",
		`{"jsonrpc":"2.0","id":7}`:           "not a task",
		result(`{"kind":"other"}`):           "not a task",
		result(`[]`):                         "/result",
		result(`{"task":{"id":"t"}}`):        "status is missing",
		result(`{"kind":"status-update"}`):   "status is missing",
		result(`{"kind":"artifact-update"}`): "artifact is missing",
		result(`{"message":{"role":"x"}}`):   "role",
		result(`{"status":{"state":"odd"}}`): "not a task state",
		result(`{"status":{"state":"working"},"artifacts":[{"parts":[{}]}]}`): "exactly one",
	} {
		if _, err := a2a.ParseResponse([]byte(body)); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: got %v, want an error about %q", body, err, says)
		}
	}
	if body, err := (a2a.Response{ID: "7"}).Marshal(a2a.V1, a2a.GetTask); err == nil {
		t.Errorf("an empty response was written as %s", body)
	}
}

func TestTimestampWithoutAZoneIsLeftOut(t *testing.T) {
	read, err := a2a.ParseResponse([]byte(result(`{"kind":"task","status":{"state":"working","timestamp":"2027-01-15T08:00:00"}}`)))
	wantEqual(t, err, nil)
	wantEqual(t, read.Task.Status, a2a.Status{State: a2a.StateWorking})
}
