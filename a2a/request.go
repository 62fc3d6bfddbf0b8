package a2a

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// maxIDBytes caps message ids, context ids and JSON-RPC ids, which servers
// keep and repeat in every event.
const maxIDBytes = 256

// Method is an operation, by its 1.0 name.
type Method string

// The methods.
const (
	SendMessage          Method = "SendMessage"
	SendStreamingMessage Method = "SendStreamingMessage"
	GetTask              Method = "GetTask"
	ListTasks            Method = "ListTasks"
	CancelTask           Method = "CancelTask"
	SubscribeToTask      Method = "SubscribeToTask"
)

var legacyNames = map[Method]string{
	SendMessage:          "message/send",
	SendStreamingMessage: "message/stream",
	GetTask:              "tasks/get",
	ListTasks:            "tasks/list", // 0.3 has no such method, but its SDKs use this name.
	CancelTask:           "tasks/cancel",
	SubscribeToTask:      "tasks/resubscribe",
}

var errNoPush = Error{Code: CodePushNotSupported, Message: "Push notifications are not supported: stream the task or poll it"}

// declined holds the methods of the specification that no card of ours declares.
var declined = map[string]Error{
	"CreateTaskPushNotificationConfig":    errNoPush,
	"GetTaskPushNotificationConfig":       errNoPush,
	"ListTaskPushNotificationConfigs":     errNoPush,
	"DeleteTaskPushNotificationConfig":    errNoPush,
	"tasks/pushNotificationConfig/set":    errNoPush,
	"tasks/pushNotificationConfig/get":    errNoPush,
	"tasks/pushNotificationConfig/list":   errNoPush,
	"tasks/pushNotificationConfig/delete": errNoPush,
	"GetExtendedAgentCard":                {Code: CodeUnsupported, Message: "There is no extended agent card"},
	"agent/getAuthenticatedExtendedCard":  {Code: CodeNoExtendedCard, Message: "There is no extended agent card"},
}

// Sends reports whether the method carries a message.
func (m Method) Sends() bool { return m == SendMessage || m == SendStreamingMessage }

// Streams reports whether the method is answered by a stream of events.
func (m Method) Streams() bool { return m == SendStreamingMessage || m == SubscribeToTask }

// RequestID is a JSON-RPC id as JSON: a quoted string or a number.
type RequestID string

// StringID returns the id for a string.
func StringID(id string) RequestID {
	quoted, _ := strictjson.Marshal(id) // A string always encodes.
	return RequestID(quoted)
}

func (id RequestID) wire() json.RawMessage { return json.RawMessage(cmp.Or(id, "null")) }

// Request is a JSON-RPC request.
type Request struct {
	Version Version
	ID      RequestID
	Method  Method

	// Message, AcceptedOutputModes and ReturnImmediately belong to the sends.
	Message             Message
	AcceptedOutputModes []string
	ReturnImmediately   bool

	// TaskID names the task to get, cancel or subscribe to.
	TaskID string
	// Query belongs to [ListTasks].
	Query TaskQuery
	// HistoryLength, if set, caps the messages in a returned task's history.
	HistoryLength *int
	Metadata      Metadata
}

type wireRequest[P any] struct {
	JSONRPC string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Method  string          `json:"method"`
	Params  P               `json:"params"`
}

type wireParams struct {
	Message       *wireMessage `json:"message,omitzero"`
	Configuration wireConfig   `json:"configuration,omitzero"`
	ID            string       `json:"id,omitzero"`
	HistoryLength *int         `json:"historyLength,omitzero"`
	Metadata      Metadata     `json:"metadata,omitempty"`
	wireQuery
}

type wireConfig struct {
	AcceptedOutputModes []string        `json:"acceptedOutputModes,omitempty"`
	HistoryLength       *int            `json:"historyLength,omitzero"`
	ReturnImmediately   bool            `json:"returnImmediately,omitzero"`
	Blocking            *bool           `json:"blocking,omitzero"`
	Push                json.RawMessage `json:"taskPushNotificationConfig,omitzero"`
	LegacyPush          json.RawMessage `json:"pushNotificationConfig,omitzero"`
}

// Marshal writes the request in its version.
func (r Request) Marshal() ([]byte, error) {
	w := wireRequest[wireParams]{JSONRPC: "2.0", ID: r.ID.wire(), Method: string(r.Method), Params: wireParams{Metadata: r.Metadata}}
	if r.Version != V1 {
		w.Method = legacyNames[r.Method]
	}
	if !r.Method.Sends() {
		w.Params.ID, w.Params.HistoryLength, w.Params.wireQuery = r.TaskID, r.HistoryLength, r.Query.wire(r.Version)
		return strictjson.Marshal(w)
	}
	w.Params.Message = new(r.Message.wire(r.Version))
	w.Params.Configuration = wireConfig{AcceptedOutputModes: r.AcceptedOutputModes, HistoryLength: r.HistoryLength}
	if r.Version == V1 {
		w.Params.Configuration.ReturnImmediately = r.ReturnImmediately
	} else {
		w.Params.Configuration.Blocking = new(!r.ReturnImmediately)
	}
	return strictjson.Marshal(w)
}

// ParseRequest reads a request, taking its version from the method's name. With
// an error it still returns the id, if it got that far, to answer under.
func ParseRequest(body []byte) (Request, *Error) {
	var whole wireRequest[wireParams]
	if strictjson.Unmarshal(body, &whole) == nil {
		return readRequest(whole, nil)
	}
	// Reading it again, the envelope apart from the params, tells which is at fault.
	var r Request
	var w wireRequest[json.RawMessage]
	if err := strictjson.Unmarshal(body, &w); errors.Is(err, strictjson.ErrSyntax) {
		return r, &Error{Code: CodeParse, Message: "Parse error: " + err.Error()}
	} else if err != nil {
		// Reading stopped at the fault, which may have come before the id.
		var members map[string]json.RawMessage
		_ = strictjson.Unmarshal(body, &members)
		r.ID, _ = parseID(members["id"])
		return r, &Error{Code: CodeInvalidRequest, Message: "Invalid request: " + err.Error()}
	}
	whole = wireRequest[wireParams]{JSONRPC: w.JSONRPC, ID: w.ID, Method: w.Method}
	err := strictjson.Unmarshal(w.Params, &whole.Params)
	return readRequest(whole, err)
}

// readRequest takes err, the fault in reading the params, after any in the envelope.
func readRequest(w wireRequest[wireParams], err error) (r Request, _ *Error) {
	var ok bool
	if r.ID, ok = parseID(w.ID); !ok || w.JSONRPC != "2.0" || w.Method == "" {
		return r, &Error{Code: CodeInvalidRequest, Message: fmt.Sprintf(
			`Invalid request: it needs "jsonrpc":"2.0", a method, and an id that is a number or a string of under %d bytes`, maxIDBytes)}
	}
	if r.Method, r.Version = parseMethod(w.Method); r.Method == "" {
		if err, known := declined[w.Method]; known {
			return r, &err
		}
		return r, &Error{Code: CodeMethodNotFound, Message: fmt.Sprintf("Method not found: %.60q", w.Method)}
	}
	if err == nil {
		err = r.take(w.Params)
	}
	if err != nil {
		return r, &Error{Code: CodeInvalidParams, Message: "Invalid params: " + err.Error()}
	}
	if config := w.Params.Configuration; !strictjson.IsNull(config.Push) || !strictjson.IsNull(config.LegacyPush) {
		return r, new(errNoPush)
	}
	return r, nil
}

func parseID(raw json.RawMessage) (RequestID, bool) {
	if len(raw) == 0 || len(raw) > maxIDBytes {
		return "", false
	}
	if _, err := strconv.ParseFloat(string(raw), 64); err != nil && raw[0] != '"' {
		return "", false
	}
	return RequestID(raw), true
}

func parseMethod(name string) (Method, Version) {
	for method, legacy := range legacyNames {
		switch name {
		case string(method):
			return method, V1
		case legacy:
			return method, V03
		}
	}
	return "", ""
}

func (r *Request) take(p wireParams) (err error) {
	config := p.Configuration
	r.Metadata, r.HistoryLength = p.Metadata, cmp.Or(p.HistoryLength, config.HistoryLength)
	if r.HistoryLength != nil && *r.HistoryLength < 0 {
		return errors.New("historyLength is negative")
	}
	if r.Method == ListTasks {
		r.Query, err = p.query()
		return err
	}
	if !r.Method.Sends() {
		if r.TaskID = p.ID; r.TaskID == "" {
			return errors.New("id, the task's id, is missing")
		}
		return nil
	}
	if p.Message == nil {
		return errors.New("message is missing")
	}
	if r.Message, err = p.Message.model(); err != nil {
		return err
	}
	r.AcceptedOutputModes = config.AcceptedOutputModes
	r.ReturnImmediately = config.ReturnImmediately || config.Blocking != nil && !*config.Blocking
	switch {
	case r.Message.ID == "":
		return errors.New("message.messageId is missing")
	case len(r.Message.Parts) == 0:
		return errors.New("message.parts is empty")
	case max(len(r.Message.ID), len(r.Message.ContextID), len(r.Message.TaskID)) > maxIDBytes:
		return fmt.Errorf("a messageId, contextId or taskId has more than %d bytes", maxIDBytes)
	}
	return nil
}
