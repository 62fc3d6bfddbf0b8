package taskwire

import (
	"encoding/json"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	// PropPing is [Yes] on a message that asks an agent for an [Offer]. It has no
	// token and no body.
	PropPing = "ping"
	// PropSignal is [Yes] on a reply whose body is a [Signal].
	PropSignal = "signal"
	// Yes is the value of a property that is set.
	Yes = "true"

	// MethodRenew is the JSON-RPC method whose token is a running turn's newest.
	MethodRenew a2a.Method = "trustmesh/renew"
)

// Signal is a reply about the delivery of a task, and no part of the task's
// numbered replies. It may gain fields, since readers skip unknown ones.
type Signal struct {
	// Request is the jti of what it answers, or empty for a ping.
	Request string `json:"request,omitzero"`
	Offer   *Offer `json:"offer,omitzero"`
	// Renewed says that the turn has the token of that request.
	Renewed bool `json:"renewed,omitzero"`
}

// Offer is a replica's word that it is there, and has started nothing.
type Offer struct {
	Replica string `json:"replica"`
	// Clock is the time on the replica's own clock, in milliseconds. That clock
	// starts anywhere, and never goes back.
	Clock int64 `json:"clock"`
	// AtMostOnce asks the caller to try no other replica afterwards.
	AtMostOnce bool `json:"at_most_once,omitzero"`
}

type renewal struct {
	JSONRPC string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Method  a2a.Method      `json:"method"`
	Params  struct {
		ID       string       `json:"id"`
		Metadata a2a.Metadata `json:"metadata,omitempty"`
	} `json:"params"`
}

// MarshalRequest is [a2a.Request.Marshal] that also knows [MethodRenew].
func MarshalRequest(r a2a.Request) ([]byte, error) {
	if r.Method != MethodRenew {
		return r.Marshal()
	}
	w := renewal{JSONRPC: "2.0", ID: json.RawMessage(r.ID), Method: MethodRenew}
	w.Params.ID, w.Params.Metadata = r.TaskID, r.Metadata
	return strictjson.Marshal(w)
}

// ParseRequest is [a2a.ParseRequest] that also knows [MethodRenew].
func ParseRequest(body []byte) (a2a.Request, *a2a.Error) {
	r, fault := a2a.ParseRequest(body)
	if fault == nil || fault.Code != a2a.CodeMethodNotFound {
		return r, fault
	}
	var w renewal
	if strictjson.Unmarshal(body, &w) != nil || w.Method != MethodRenew {
		return r, fault
	}
	return a2a.Request{Version: a2a.V1, ID: r.ID, Method: MethodRenew, TaskID: w.Params.ID, Metadata: w.Params.Metadata}, nil
}
