// Package history is the record of a soak, and its judge. Every process appends
// to one file through a [Writer]; [Read] and [Check] then decide what held.
package history

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Kind says what happened, and so which fields of an [Event] are set.
type Kind string

// A job is one message to one agent. The names of those that a handler delegates
// start with the name of its own and a slash.
const (
	// Sent comes before a job's message first leaves: Job, Class, User, Chunks, Cancel.
	Sent Kind = "sent"
	// Heard is the first sign, to the sender, that an agent has the job: Job.
	Heard Kind = "heard"
	// Ran is the start of a handler: Job, User, Replica, Run, Key.
	Ran Kind = "ran"
	// Seen is a gateway's account of a task: Job, Task, Since, State, Reason, Answer, Final.
	// The first one acknowledges the task.
	Seen Kind = "seen"
	// Streamed is a whole stream: Job, Task, Updates, the last State, and any Error.
	Streamed Kind = "streamed"
	// Failed is a request that a gateway refused or did not answer: Job, Error.
	Failed Kind = "failed"
	// Answered is a final reply to a message put straight on the broker: Job,
	// Replica, and the Reason if it is a refusal.
	Answered Kind = "answered"
	// Revoked follows a revocation that succeeded: User, and Since when they existed.
	Revoked Kind = "revoked"
	// Injected, Felt, Healed and Recovered are the course of a Fault. It is felt
	// once its effect has been observed from outside. Unrecovered has an Error.
	Injected    Kind = "injected"
	Felt        Kind = "felt"
	Healed      Kind = "healed"
	Recovered   Kind = "recovered"
	Unrecovered Kind = "unrecovered"
)

// Class says what may become of a job.
type Class string

const (
	// Genuine jobs go through a gateway, or are delegated.
	Genuine Class = "genuine"
	// Replayed jobs are signed once, for one replica, and put on the broker several times.
	Replayed Class = "replayed"
	// Forged jobs have a Forgery, and must never run.
	Forged Class = "forged"
	// Doomed jobs are well signed for a user who has been revoked.
	Doomed Class = "doomed"
)

// Event is one line of a history. Times are the machine's, never a skewed clock's.
type Event struct {
	At   time.Time `json:"at"`
	Kind Kind      `json:"kind"`

	Job     string `json:"job,omitzero"`
	Class   Class  `json:"class,omitzero"`
	Forgery string `json:"forgery,omitzero"`
	User    string `json:"user,omitzero"`
	// Chunks is how many a whole answer has, and Cancel whether the client will ask for that.
	Chunks int  `json:"chunks,omitzero"`
	Cancel bool `json:"cancel,omitzero"`

	// Replica is one life of one process, Run one call of a handler, and Key its idempotency key.
	Replica string `json:"replica,omitzero"`
	Run     string `json:"run,omitzero"`
	Key     string `json:"key,omitzero"`

	Task string `json:"task,omitzero"`
	// Since is when the request that got this answer was made.
	Since   time.Time `json:"since,omitzero"`
	State   string    `json:"state,omitzero"`
	Reason  string    `json:"reason,omitzero"`
	Answer  string    `json:"answer,omitzero"`
	Updates []Update  `json:"updates,omitempty"`
	// Final marks the reading of a task after the last fault.
	Final bool `json:"final,omitzero"`

	Fault string `json:"fault,omitzero"`
	// Takeover marks the injection of a fault that can cost a gateway its tasks.
	Takeover bool   `json:"takeover,omitzero"`
	Error    string `json:"error,omitzero"`
}

// Update is one change to a streamed answer.
type Update struct {
	// Replace is set when the stream says that Text stands for all before it.
	Replace bool   `json:"replace,omitzero"`
	Text    string `json:"text"`
}

// Chunk is part n, from 0, of the answer of one run.
func Chunk(run string, n int) string { return run + "#" + strconv.Itoa(n) + " " }

// readAnswer fails unless an answer is the first chunks of one run, in order.
func readAnswer(answer string) (run string, count int, err error) {
	run, _, _ = strings.Cut(answer, "#")
	for chunk := range strings.FieldsSeq(answer) {
		if want := Chunk(run, count); chunk+" " != want {
			return run, count, fmt.Errorf("has %q where %q belongs", chunk, strings.TrimSpace(want))
		}
		count++
	}
	return run, count, nil
}
