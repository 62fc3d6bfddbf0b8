package a2a

import (
	"encoding/json"
	"fmt"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Code is a JSON-RPC error code.
type Code int

// The codes of JSON-RPC and of A2A.
const (
	CodeParse               Code = -32700
	CodeInvalidRequest      Code = -32600
	CodeMethodNotFound      Code = -32601
	CodeInvalidParams       Code = -32602
	CodeInternal            Code = -32603
	CodeServer              Code = -32000
	CodeTaskNotFound        Code = -32001
	CodeTaskNotCancelable   Code = -32002
	CodePushNotSupported    Code = -32003
	CodeUnsupported         Code = -32004
	CodeNoExtendedCard      Code = -32007
	CodeVersionNotSupported Code = -32009
)

// Error is a JSON-RPC error.
type Error struct {
	Code    Code            `json:"code"`
	Message string          `json:"message"`
	Data    json.RawMessage `json:"data,omitzero"`
}

func (e *Error) Error() string {
	if reason := e.Reason(); reason != "" {
		return fmt.Sprintf("%s (%s)", e.Message, reason)
	}
	return e.Message
}

type errorData struct {
	Reason string `json:"reason"`
	TaskID string `json:"task_id"`
}

// NewError returns an error whose data names a reason and a task.
func NewError(code Code, message, reason, taskID string) *Error {
	data, _ := strictjson.Marshal(errorData{reason, taskID}) // Two strings always encode.
	return &Error{Code: code, Message: message, Data: data}
}

// Reason is the error's data.reason, or "".
func (e *Error) Reason() string {
	var data errorData
	if strictjson.Unmarshal(e.Data, &data) != nil {
		return ""
	}
	return data.Reason
}
