package a2a_test

import (
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
)

func TestATaskAloneRoundTrips(t *testing.T) {
	task := &a2a.Task{ID: "t1", ContextID: "c1", Status: a2a.Status{State: a2a.StateWorking}}
	for version, want := range map[a2a.Version]string{
		a2a.V1:  `{"id":"t1","contextId":"c1","status":{"state":"TASK_STATE_WORKING"}}`,
		a2a.V03: `{"kind":"task","id":"t1","contextId":"c1","status":{"state":"working"}}`,
	} {
		body, err := task.Marshal(version)
		wantJSON(t, body, err, want)
		read, err := a2a.ParseTask(body)
		wantEqual(t, err, nil)
		wantEqual(t, read, task)
	}
	for _, body := range []string{``, `null`, `[]`, `{"id":"t1"}`} {
		if read, err := a2a.ParseTask([]byte(body)); err == nil {
			t.Errorf("%q was read as %+v", body, read)
		}
	}
}

func TestWithHistoryKeepsTheLatest(t *testing.T) {
	task := a2a.Task{History: []a2a.Message{{ID: "1"}, {ID: "2"}, {ID: "3"}}}
	for length, want := range map[*int]string{nil: "123", new(0): "", new(2): "23", new(4): "123"} {
		var got string
		for _, m := range task.WithHistory(length).History {
			got += m.ID
		}
		wantEqual(t, got, want)
		wantEqual(t, len(task.History), 3)
	}
}
