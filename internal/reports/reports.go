// Package reports tells gateways what the mesh has refused. An agent or a hub
// hands its refusals to a [Reporter], and a gateway keeps them in a [Book].
//
// Reports are for people to read. They are sent once, may be lost, and decide nothing.
package reports

import (
	"regexp"
	"time"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/advice"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/trustcard"
)

const purpose identity.Purpose = "trustmesh.refusals"

const (
	propSignature = "signature"

	// A replica sends one report in this time, however much it refuses.
	sendInterval = time.Second
	// Some brokers log, or even disconnect, for each publish that they deny.
	deniedPause = 10 * time.Minute

	maxReportBytes = 64 << 10
	maxPerReport   = 64 // above the number of reasons
	maxDetailBytes = 256
	maxCount       = 1 << 40 // sums of these stay exact in any JSON reader

	// What a gateway takes from all replicas of one component.
	reportsPerSecond = 20
	reportBurst      = 100
	maxSources       = 10_000
	maxRemembered    = 100_000

	maxEntries = 500
	// Like refusals within this time of each other share an entry.
	mergeWindow = time.Minute
	logInterval = time.Minute
)

// report and Refusal may gain fields, since readers skip unknown ones.
type report struct {
	ID       string    `json:"id"`
	Instance string    `json:"instance"`
	Refusals []Refusal `json:"refusals"`
}

// Refusal stands for Count refusals with one reason, and describes the last.
type Refusal struct {
	Time   time.Time `json:"time"`
	Reason string    `json:"reason"`
	TaskID string    `json:"task_id"`
	Detail string    `json:"detail"`
	Count  int64     `json:"count"`
}

// tokenLike matches the start of any JWS, whose first bytes are `{"`.
var tokenLike = regexp.MustCompile(`eyJ[\w.-]{8,}`)

// cleaned holds a refusal to its limits. Sender and receiver both apply it.
func (r Refusal) cleaned() Refusal {
	task, _ := trustcard.ParseTaskID(r.TaskID) // The zero id is empty.
	r.Detail = printable.Clip(printable.Text(tokenLike.ReplaceAllLiteralString(r.Detail, "[hidden]")), maxDetailBytes)
	r.Time, r.Reason, r.TaskID = r.Time.UTC().Truncate(time.Millisecond), advice.For(r.Reason).Reason, task.String()
	r.Count = min(max(r.Count, 1), maxCount)
	return r
}
