package a2a

import "github.com/trustmesh/trustmesh/internal/strictjson"

// Marshal writes the task alone, outside any JSON-RPC response.
func (t *Task) Marshal(v Version) ([]byte, error) { return strictjson.Marshal(t.wire(v)) }

// ParseTask reads what [Task.Marshal] writes, in either version.
func ParseTask(document []byte) (*Task, error) {
	var w wireTask
	if err := strictjson.Unmarshal(document, &w); err != nil {
		return nil, err
	}
	return w.model()
}

// WithHistory returns the task with only its latest messages, as a request's
// HistoryLength asks. Nil keeps them all.
func (t *Task) WithHistory(length *int) *Task {
	if length == nil || *length >= len(t.History) {
		return t
	}
	shorter := *t
	shorter.History = t.History[len(t.History)-max(*length, 0):]
	return &shorter
}
