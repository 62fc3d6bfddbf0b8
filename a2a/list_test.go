package a2a_test

import (
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
)

var listNames = map[a2a.Version]string{a2a.V1: "ListTasks", a2a.V03: "tasks/list"}

func TestListRequestJSON(t *testing.T) {
	full := a2a.TaskQuery{
		ContextID: "c1", State: a2a.StateInputRequired, UpdatedSince: time.Date(2027, 1, 15, 8, 0, 0, 1500, time.UTC),
		PageSize: a2a.MaxPageSize, PageToken: "p", IncludeArtifacts: true,
	}
	const rest = `","contextId":"c1","statusTimestampAfter":"2027-01-15T08:00:00.0000015Z","pageSize":100,"pageToken":"p",
		"includeArtifacts":true,"historyLength":0}`
	for name, c := range map[string]struct {
		request a2a.Request
		v1, v03 string
	}{
		"everything":    {a2a.Request{}, `{}`, `{}`},
		"one to a page": {a2a.Request{Query: a2a.TaskQuery{PageSize: 1}}, `{"pageSize":1}`, `{"pageSize":1}`},
		"every field": {
			a2a.Request{Query: full, HistoryLength: new(0)},
			`{"status":"TASK_STATE_INPUT_REQUIRED` + rest, `{"status":"input-required` + rest,
		},
	} {
		for version, params := range map[a2a.Version]string{a2a.V1: c.v1, a2a.V03: c.v03} {
			t.Run(name+" in "+string(version), func(t *testing.T) {
				request, want := c.request, call(listNames[version], params)
				request.Version, request.ID, request.Method = version, "7", a2a.ListTasks
				body, err := request.Marshal()
				wantJSON(t, body, err, want)
				read, fault := a2a.ParseRequest([]byte(want))
				wantEqual(t, fault, nil)
				wantEqual(t, read, request)
			})
		}
	}
}

func TestQueriesThatSelectAll(t *testing.T) {
	for _, body := range []string{
		`{"jsonrpc":"2.0","id":7,"method":"ListTasks"}`,
		call("ListTasks", `null`),
		call("ListTasks", `{"status":"TASK_STATE_UNSPECIFIED","contextId":"","pageToken":"","statusTimestampAfter":""}`),
		call("tasks/list", `{"status":null,"pageSize":null,"statusTimestampAfter":null,"includeArtifacts":null}`),
	} {
		read, fault := a2a.ParseRequest([]byte(body))
		wantEqual(t, fault, nil)
		wantEqual(t, read.Method, a2a.ListTasks)
		wantEqual(t, read.Query, a2a.TaskQuery{})
	}
}

func TestAQueryKeepsItsMomentInAnyZone(t *testing.T) {
	read, fault := a2a.ParseRequest([]byte(call("ListTasks", `{"statusTimestampAfter":"2027-01-15T10:00:00+02:00"}`)))
	wantEqual(t, fault, nil)
	body, err := read.Marshal()
	wantJSON(t, body, err, call("ListTasks", `{"statusTimestampAfter":"2027-01-15T08:00:00Z"}`))
}

func TestBadQueries(t *testing.T) {
	for params, says := range map[string]string{
		`{"pageSize":0}`:                                 "from 1 to 100",
		`{"pageSize":-1}`:                                "from 1 to 100",
		`{"pageSize":101}`:                               "from 1 to 100",
		`{"pageSize":1.5}`:                               "/pageSize",
		`{"pageSize":99999999999999999999}`:              "/pageSize",
		`{"status":"done"}`:                              "not a task state",
		`{"status":3}`:                                   "/status",
		`{"statusTimestampAfter":"yesterday"}`:           "a time such as",
		`{"statusTimestampAfter":"2027-01-15T08:00:00"}`: "a time such as",
		`{"includeArtifacts":"yes"}`:                     "/includeArtifacts",
		`{"historyLength":-1}`:                           "negative",
	} {
		for _, method := range listNames {
			request, fault := a2a.ParseRequest([]byte(call(method, params)))
			if fault == nil || fault.Code != a2a.CodeInvalidParams || request.ID != "7" || !strings.Contains(fault.Message, says) {
				t.Errorf("%s %s: got %#v under the id %q, want invalid params about %q", method, params, fault, request.ID, says)
			}
		}
	}
}

func TestListResponseJSON(t *testing.T) {
	list := &a2a.TaskList{NextPageToken: "p", PageSize: 2, Total: 5, Tasks: []*a2a.Task{
		{ID: "t2", ContextID: "c", Status: a2a.Status{State: a2a.StateWorking}},
		{ID: "t1", ContextID: "c", Status: a2a.Status{State: a2a.StateCanceled}},
	}}
	for version, tasks := range map[a2a.Version]string{
		a2a.V1: `{"id":"t2","contextId":"c","status":{"state":"TASK_STATE_WORKING"}},
			{"id":"t1","contextId":"c","status":{"state":"TASK_STATE_CANCELED"}}`,
		a2a.V03: `{"kind":"task","id":"t2","contextId":"c","status":{"state":"working"}},
			{"kind":"task","id":"t1","contextId":"c","status":{"state":"canceled"}}`,
	} {
		response, want := a2a.Response{ID: "7", List: list}, result(`{"tasks":[`+tasks+`],"nextPageToken":"p","pageSize":2,"totalSize":5}`)
		body, err := response.Marshal(version, a2a.ListTasks)
		wantJSON(t, body, err, want)
		read, err := a2a.ParseResponse([]byte(want))
		wantEqual(t, err, nil)
		wantEqual(t, read, response)
	}
}

// The specification requires all four members, even on an empty last page.
func TestAnEmptyListKeepsEveryMember(t *testing.T) {
	for _, version := range versions {
		body, err := a2a.Response{ID: "7", List: &a2a.TaskList{PageSize: 50}}.Marshal(version, a2a.ListTasks)
		wantJSON(t, body, err, result(`{"tasks":[],"nextPageToken":"","pageSize":50,"totalSize":0}`))
		if read, err := a2a.ParseResponse(body); err != nil || read.List == nil || len(read.List.Tasks) != 0 || read.List.PageSize != 50 {
			t.Errorf("%s: read %+v, %v", version, read.List, err)
		}
	}
}

func TestBadLists(t *testing.T) {
	for list, says := range map[string]string{
		`{"tasks":[null]}`:                       "is null",
		`{"tasks":[{"id":"t"}]}`:                 "status is missing",
		`{"tasks":[{"status":{"state":"odd"}}]}`: "not a task state",
		`{"tasks":{}}`:                           "/tasks",
		`{"tasks":[],"totalSize":"many"}`:        "/totalSize",
	} {
		if _, err := a2a.ParseResponse([]byte(result(list))); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: got %v, want an error about %q", list, err, says)
		}
	}
}
