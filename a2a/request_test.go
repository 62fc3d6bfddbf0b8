package a2a_test

import (
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
)

func TestRequestJSON(t *testing.T) {
	hello := a2a.Message{ID: "m1", Role: a2a.RoleUser, Parts: []a2a.Part{a2a.Text("hi")}}
	full := a2a.Message{
		ID: "m1", TaskID: "t1", ContextID: "c1", Role: a2a.RoleAgent, Parts: hello.Parts,
		ReferenceTaskIDs: []string{"t0"}, Extensions: []string{"urn:x"}, Metadata: a2a.Metadata{"k": []byte(`1`)},
	}
	const fullFields = `"messageId":"m1","taskId":"t1","contextId":"c1","referenceTaskIds":["t0"],"extensions":["urn:x"],"metadata":{"k":1}`
	for name, c := range map[string]struct {
		request a2a.Request
		v1, v03 string
	}{
		"send": {
			a2a.Request{Method: a2a.SendMessage, Message: hello},
			`"SendMessage","params":{"message":{"messageId":"m1","role":"ROLE_USER","parts":[{"text":"hi"}]}}`,
			`"message/send","params":{"message":{"kind":"message","messageId":"m1","role":"user","parts":[{"kind":"text","text":"hi"}]},
				"configuration":{"blocking":true}}`,
		},
		"stream with every field": {
			a2a.Request{
				Method: a2a.SendStreamingMessage, Message: full, AcceptedOutputModes: []string{"text/plain"},
				ReturnImmediately: true, HistoryLength: new(0), Metadata: a2a.Metadata{"n": []byte(`null`)},
			},
			`"SendStreamingMessage","params":{"message":{` + fullFields + `,"role":"ROLE_AGENT","parts":[{"text":"hi"}]},"metadata":{"n":null},
				"configuration":{"acceptedOutputModes":["text/plain"],"historyLength":0,"returnImmediately":true}}`,
			`"message/stream","params":{"message":{` + fullFields + `,"kind":"message","role":"agent","parts":[{"kind":"text","text":"hi"}]},
				"metadata":{"n":null},"configuration":{"acceptedOutputModes":["text/plain"],"historyLength":0,"blocking":false}}`,
		},
		"get": {
			a2a.Request{Method: a2a.GetTask, TaskID: "t1", HistoryLength: new(3)},
			`"GetTask","params":{"id":"t1","historyLength":3}`, `"tasks/get","params":{"id":"t1","historyLength":3}`,
		},
		"cancel": {
			a2a.Request{Method: a2a.CancelTask, TaskID: "t1"},
			`"CancelTask","params":{"id":"t1"}`, `"tasks/cancel","params":{"id":"t1"}`,
		},
		"subscribe": {
			a2a.Request{Method: a2a.SubscribeToTask, TaskID: "t1"},
			`"SubscribeToTask","params":{"id":"t1"}`, `"tasks/resubscribe","params":{"id":"t1"}`,
		},
	} {
		for version, tail := range map[a2a.Version]string{a2a.V1: c.v1, a2a.V03: c.v03} {
			t.Run(name+" in "+string(version), func(t *testing.T) {
				request, want := c.request, `{"jsonrpc":"2.0","id":"r1","method":`+tail+`}`
				request.Version, request.ID = version, a2a.StringID("r1")
				body, err := request.Marshal()
				wantJSON(t, body, err, want)
				read, fault := a2a.ParseRequest([]byte(want))
				wantEqual(t, fault, nil)
				wantEqual(t, read, request)
			})
		}
	}
}

func call(method, params string) string {
	return `{"jsonrpc":"2.0","id":7,"method":"` + method + `","params":` + params + `}`
}

func sendPart(part string) string {
	return call("SendMessage", `{"message":{"messageId":"m","role":"ROLE_USER","parts":[`+part+`]}}`)
}

func TestBadRequests(t *testing.T) {
	const message = `"message":{"messageId":"m","role":"user","parts":[{"text":"x"}]}`
	long := strings.Repeat("x", 257)
	withID := func(id string) string {
		return `{"jsonrpc":"2.0","id":` + id + `,"method":"GetTask","params":{"id":"t"}}`
	}
	for name, c := range map[string]struct {
		body string
		code a2a.Code
		id   a2a.RequestID
		says string
	}{
		"empty":                      {``, -32700, "", "invalid JSON"},
		"cut short":                  {`{"jsonrpc":"2.0","id":7`, -32700, "", "invalid JSON"},
		"wrong type, then cut short": {`{"method":5,"id":7`, -32700, "", "invalid JSON"},
		"text after the end":         {call("GetTask", `{"id":"t"}`) + "x", -32700, "", "invalid JSON"},
		"repeated name":              {call("GetTask", `{"id":"a","id":"b"}`), -32700, "", "repeated"},
		"invalid UTF-8":              {call("GetTask", "{\"id\":\"\xff\"}"), -32700, "", "invalid JSON"},
		"batch":                      {`[` + call("GetTask", `{"id":"t"}`) + `]`, -32600, "", "wrong type"},
		"null":                       {`null`, -32600, "", "jsonrpc"},
		"too deep":                   {sendPart(`{"data":` + strings.Repeat("[", 128) + strings.Repeat("]", 128) + `}`), -32600, "", "nested"},
		"JSON-RPC 1.0":               {`{"jsonrpc":"1.0","id":7,"method":"GetTask"}`, -32600, "7", "jsonrpc"},
		"no method":                  {`{"jsonrpc":"2.0","id":7}`, -32600, "7", "method"},
		"name in another case":       {`{"jsonrpc":"2.0","id":7,"Method":"GetTask"}`, -32600, "7", "method"},
		"numeric method":             {`{"jsonrpc":"2.0","id":7,"method":5}`, -32600, "7", "/method"},
		"numeric method, then id":    {`{"jsonrpc":"2.0","method":5,"id":7}`, -32600, "7", "/method"},
		"notification":               {`{"jsonrpc":"2.0","method":"GetTask"}`, -32600, "", "an id"},
		"null id":                    {withID(`null`), -32600, "", "an id"},
		"object id":                  {withID(`{}`), -32600, "", "an id"},
		"long id":                    {withID(`"` + long + `"`), -32600, "", "an id"},
		"unknown method":             {call("sendmessage", `{}`), -32601, "7", "sendmessage"},
		"params as a list":           {call("GetTask", `["t"]`), -32602, "7", "wrong type"},
		"no task id":                 {call("CancelTask", `null`), -32602, "7", "id"},
		"negative history":           {call("GetTask", `{"id":"t","historyLength":-1}`), -32602, "7", "negative"},
		"no message":                 {call("message/send", `{}`), -32602, "7", "message is missing"},
		"no message id":              {call("SendMessage", `{"message":{"role":"user","parts":[{"text":""}]}}`), -32602, "7", "messageId"},
		"long context id":            {strings.Replace(sendPart(`{"text":""}`), `"role"`, `"contextId":"`+long+`","role"`, 1), -32602, "7", "256"},
		"unknown role":               {strings.Replace(sendPart(`{"text":""}`), "USER", "SYSTEM", 1), -32602, "7", "role"},
		"no parts":                   {sendPart(``), -32602, "7", "parts is empty"},
		"empty part":                 {sendPart(`{}`), -32602, "7", "exactly one"},
		"two contents":               {sendPart(`{"text":"a","url":"b"}`), -32602, "7", "exactly one"},
		"bytes and uri":              {sendPart(`{"file":{"bytes":"","uri":"b"}}`), -32602, "7", "exactly one"},
		"url and file":               {sendPart(`{"url":"a","file":{"uri":"b"}}`), -32602, "7", "exactly one"},
		"kind that disagrees":        {sendPart(`{"kind":"data","text":"a"}`), -32602, "7", "kind"},
		"bad base64":                 {sendPart(`{"raw":"!"}`), -32602, "7", "base64"},
		"push in a 1.0 send":         {call("SendMessage", `{`+message+`,"configuration":{"taskPushNotificationConfig":{}}}`), -32003, "7", "Push"},
		"push in a 0.3 send":         {call("message/send", `{`+message+`,"configuration":{"pushNotificationConfig":{}}}`), -32003, "7", "Push"},
		"1.0 push method":            {call("CreateTaskPushNotificationConfig", `{}`), -32003, "7", "Push"},
		"0.3 push method":            {call("tasks/pushNotificationConfig/set", `{}`), -32003, "7", "Push"},
		"1.0 extended card":          {call("GetExtendedAgentCard", `{}`), -32004, "7", "extended"},
		"0.3 extended card":          {call("agent/getAuthenticatedExtendedCard", `{}`), -32007, "7", "extended"},
	} {
		t.Run(name, func(t *testing.T) {
			request, fault := a2a.ParseRequest([]byte(c.body))
			if fault == nil || fault.Code != c.code || request.ID != c.id || !strings.Contains(fault.Message, c.says) {
				t.Fatalf("got %#v under the id %q, want code %d about %q under %q", fault, request.ID, c.code, c.says, c.id)
			}
		})
	}
}

func TestPartJSON(t *testing.T) {
	link := a2a.Part{Kind: a2a.URLPart, URL: "https://files.test/a", Filename: "a", MediaType: "image/png"}
	const mark = `,"metadata":{"data_part_compat":true}}`
	for name, c := range map[string]struct {
		part    a2a.Part
		v1, v03 string
	}{
		"empty text": {a2a.Text(""), `{"text":""}`, `{"kind":"text","text":""}`},
		"bytes": {a2a.File("a", "image/png", []byte{0xfb, 0xff}), `{"raw":"+/8=","filename":"a","mediaType":"image/png"}`,
			`{"kind":"file","file":{"bytes":"+/8=","name":"a","mimeType":"image/png"}}`},
		"url": {link, `{"url":"https://files.test/a","filename":"a","mediaType":"image/png"}`,
			`{"kind":"file","file":{"uri":"https://files.test/a","name":"a","mimeType":"image/png"}}`},
		"object": {a2a.Data([]byte(`{"n":9007199254740993}`)), `{"data":{"n":9007199254740993}}`, `{"kind":"data","data":{"n":9007199254740993}}`},
		"list":   {a2a.Data([]byte(`[1]`)), `{"data":[1]}`, `{"kind":"data","data":{"value":[1]}` + mark},
		"null":   {a2a.Data([]byte(`null`)), `{"data":null}`, `{"kind":"data","data":{"value":null}` + mark},
	} {
		for version, want := range map[a2a.Version]string{a2a.V1: c.v1, a2a.V03: c.v03} {
			t.Run(name+" in "+string(version), func(t *testing.T) {
				body, err := a2a.Request{Version: version, Method: a2a.SendMessage, Message: a2a.Message{Parts: []a2a.Part{c.part}}}.Marshal()
				if err != nil || !strings.Contains(string(body), `"parts":[`+want+`]`) {
					t.Fatalf("wrote %s, %v; want the part %s", body, err, want)
				}
				read, fault := a2a.ParseRequest([]byte(sendPart(want)))
				wantEqual(t, fault, nil)
				wantEqual(t, read.Message.Parts, []a2a.Part{c.part})
			})
		}
	}
}

func TestOtherSpellingsOfParts(t *testing.T) {
	for spelling, want := range map[string]a2a.Part{
		`{"raw":"-_8"}`: a2a.File("", "", []byte{0xfb, 0xff}),
		`{"text":"a","data":null,"url":null,"file":null,"metadata":null,"new":1}`: a2a.Text("a"),
		`{"data":{"value":1}}`: a2a.Data([]byte(`{"value":1}`)),
	} {
		read, fault := a2a.ParseRequest([]byte(sendPart(spelling)))
		wantEqual(t, fault, nil)
		wantEqual(t, read.Message.Parts, []a2a.Part{want})
	}
}

func TestDataThatIsNotOneJSONValueIsNeverWritten(t *testing.T) {
	for _, version := range versions {
		for _, data := range []string{`{`, `nope`, `1,"extra":2`} {
			request := a2a.Request{Version: version, Method: a2a.SendMessage, Message: a2a.Message{Parts: []a2a.Part{a2a.Data([]byte(data))}}}
			if body, err := request.Marshal(); err == nil {
				t.Errorf("%s wrote %s", version, body)
			}
		}
	}
}
