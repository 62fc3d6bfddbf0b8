package history

import (
	"encoding/json"
	"time"
)

// ForgedText is what every forged reply says.
const ForgedText = "forged"

// Order is the text of a job's message: what its handler is to do.
type Order struct {
	Job string `json:"job"`
	// Chunks are streamed with a Pause after each but the last.
	Chunks int           `json:"chunks,omitzero"`
	Pause  time.Duration `json:"pause,omitzero"`
	// Ask ends the turn with a question, and Tool first calls a node.
	Ask  bool `json:"ask,omitzero"`
	Tool bool `json:"tool,omitzero"`
}

func (o Order) String() string {
	text, _ := json.Marshal(o) // It has only plain fields.
	return string(text)
}
