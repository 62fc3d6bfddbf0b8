package a2a

import (
	"encoding/json"
	"errors"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Response is a JSON-RPC response: an error, a list or an event.
type Response struct {
	ID RequestID
	Event
	List  *TaskList
	Error *Error
}

type wireResponse[R any] struct {
	JSONRPC string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Result  R               `json:"result,omitzero"`
	Error   *Error          `json:"error,omitzero"`
}

// wireEvent is a 1.0 result. Its last fields serve to spot the other forms.
type wireEvent struct {
	Task           *wireTask    `json:"task,omitzero"`
	Message        *wireMessage `json:"message,omitzero"`
	StatusUpdate   *wireUpdate  `json:"statusUpdate,omitzero"`
	ArtifactUpdate *wireUpdate  `json:"artifactUpdate,omitzero"`

	Kind   string     `json:"kind,omitzero"`
	Status *struct{}  `json:"status,omitzero"`
	Tasks  []struct{} `json:"tasks,omitzero"`
}

var errNoEvent = errors.New("the result is not a task, a message or an update")

func marshalResult[R any](id RequestID, result R) ([]byte, error) {
	return strictjson.Marshal(wireResponse[R]{JSONRPC: "2.0", ID: id.wire(), Result: result})
}

// Marshal writes the response as the answer to a method in a version.
func (r Response) Marshal(v Version, method Method) ([]byte, error) {
	if r.Error != nil {
		return strictjson.Marshal(wireResponse[*wireEvent]{JSONRPC: "2.0", ID: r.ID.wire(), Error: r.Error})
	}
	var w wireEvent
	switch {
	case r.List != nil:
		return marshalResult(r.ID, r.List.wire(v))
	case r.Task != nil:
		w.Task = r.Task.wire(v)
	case r.Message != nil:
		w.Message = new(r.Message.wire(v))
	case r.Status != nil:
		w.StatusUpdate = r.Status.wire(v)
	case r.Artifact != nil:
		w.ArtifactUpdate = r.Artifact.wire(v)
	default:
		return nil, errNoEvent
	}
	switch {
	case v == V1 && (w.Task == nil || method.Sends() || method.Streams()):
		return marshalResult(r.ID, &w)
	case w.Task != nil:
		return marshalResult(r.ID, w.Task)
	case w.Message != nil:
		return marshalResult(r.ID, w.Message)
	case w.StatusUpdate != nil:
		return marshalResult(r.ID, w.StatusUpdate)
	}
	return marshalResult(r.ID, w.ArtifactUpdate)
}

func unmarshalResult[R any](body []byte, result **R) error {
	var w wireResponse[*R]
	err := strictjson.Unmarshal(body, &w)
	*result = w.Result
	return err
}

// ParseResponse reads a response of either version.
func ParseResponse(body []byte) (Response, error) {
	var w wireResponse[wireEvent]
	if err := strictjson.Unmarshal(body, &w); err != nil {
		return Response{}, err
	}
	r := Response{Error: w.Error}
	r.ID, _ = parseID(w.ID)
	if r.Error != nil {
		return r, nil //nolint:nilerr // An error response is a response, read without fault.
	}
	var err error
	switch e := &w.Result; {
	case e.Tasks != nil:
		var list *wireList
		if err = unmarshalResult(body, &list); err == nil {
			r.List, err = list.model()
		}
		return r, err
	case e.Kind == "message":
		err = unmarshalResult(body, &e.Message)
	case e.Kind == "status-update":
		err = unmarshalResult(body, &e.StatusUpdate)
	case e.Kind == "artifact-update":
		err = unmarshalResult(body, &e.ArtifactUpdate)
	case e.Kind == "task", e.Status != nil:
		err = unmarshalResult(body, &e.Task)
	}
	if err == nil {
		r.Event, err = w.Result.model()
	}
	return r, err
}

func (w wireEvent) model() (e Event, err error) {
	switch {
	case w.Task != nil:
		e.Task, err = w.Task.model()
	case w.Message != nil:
		e.Message = &Message{}
		*e.Message, err = w.Message.model()
	case w.StatusUpdate != nil:
		e.Status, err = w.StatusUpdate.status()
	case w.ArtifactUpdate != nil:
		e.Artifact, err = w.ArtifactUpdate.artifact()
	default:
		err = errNoEvent
	}
	return e, err
}
