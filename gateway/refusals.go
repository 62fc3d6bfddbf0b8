package gateway

import (
	"context"
	"time"

	"github.com/trustmesh/trustmesh/internal/advice"
	"github.com/trustmesh/trustmesh/internal/reports"
)

// The gateway's own reasons, beside revoked.
const (
	reasonAuthFailure  = "auth_failure"
	reasonAccessDenied = "access_denied"
)

type listedRefusal struct {
	Time      time.Time `json:"time"`
	Component string    `json:"component"`
	Instance  string    `json:"instance"`
	Reason    string    `json:"reason"`
	TaskID    string    `json:"task_id"`
	Detail    string    `json:"detail"`
	Count     int64     `json:"count"`
	Meaning   string    `json:"meaning"`
	Fix       string    `json:"fix"`
}

type refusalsAnswer struct {
	Refusals []listedRefusal `json:"refusals"`
}

func (g *Gateway) listRefusals(_ context.Context, in *invocation) error {
	answer := refusalsAnswer{[]listedRefusal{}}
	for _, e := range g.refusals.Recent() {
		a := advice.For(e.Reason)
		answer.Refusals = append(answer.Refusals, listedRefusal{
			e.Time, e.Component.ID(), e.Instance.String(), e.Reason, e.TaskID, e.Detail, e.Count, a.Meaning, a.Fix,
		})
	}
	return replyWith(in, answer)
}

func (g *Gateway) heardRefusal(e reports.Entry) {
	g.metrics.Reported(e.Reason, e.Count)
	g.refusals.Add(e)
}

// ownRefusal lists what this replica refused beside what others report.
func (g *Gateway) ownRefusal(reason, detail string) {
	g.refusals.Add(reports.Entry{
		Refusal: reports.Refusal{Time: g.member.Now(), Reason: reason, Detail: detail}, Component: g.member.Component(), Instance: g.member.Instance(),
	})
}
