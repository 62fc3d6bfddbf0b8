package identity

import (
	"bytes"
	"encoding/json"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// bodyIDs are the places where a JSON-RPC body can name a task.
type bodyIDs struct {
	ID     json.RawMessage `json:"id"`
	Params struct {
		ID      json.RawMessage `json:"id"`
		Message struct {
			TaskID json.RawMessage `json:"taskId"`
		} `json:"message"`
	} `json:"params"`
}

// mayNameTask is false only if the body's params name no task, which spares a
// task's first message from being read twice. Both names in params come after the
// body's second brace, and \u is the only other way to spell a letter.
func mayNameTask(body []byte) bool {
	_, inner, _ := bytes.Cut(body, []byte("{"))
	_, inner, _ = bytes.Cut(inner, []byte("{"))
	return bytes.Contains(inner, []byte(`\u`)) || bytes.Contains(inner, []byte(`"id"`)) || bytes.Contains(inner, []byte(`"taskId"`))
}

// body names no task if it cannot be read. That is safe: the agent's reader is
// as strict, and it takes the task from the Request and never from the body.
func (c *check) body() *bodyIDs {
	if c.ids == nil {
		c.ids = &bodyIDs{}
		_ = strictjson.Unmarshal(c.m.Body, c.ids)
	}
	return c.ids
}

func (c *check) claimedTask() string {
	if id := c.m.Properties.Get(propTaskID); id != "" {
		return id
	}
	return scalarText(c.body().ID)
}

func (b *bodyIDs) agreeWith(task string) bool {
	for _, raw := range []json.RawMessage{b.Params.ID, b.Params.Message.TaskID} {
		if named := scalarText(raw); named != "" && named != task {
			return false
		}
	}
	return true
}

// scalarText is a JSON string's value, "" for null, and the JSON of anything else.
func scalarText(raw json.RawMessage) (text string) {
	if len(raw) > 0 && strictjson.Unmarshal(raw, &text) != nil {
		return string(raw)
	}
	return text
}
