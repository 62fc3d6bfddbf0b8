package identity

import (
	"encoding/json"
	"strings"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Verdict is how one check came out.
type Verdict string

// The verdicts.
const (
	Passed  Verdict = "passed"
	Failed  Verdict = "failed"
	Skipped Verdict = "skipped"
)

// Finding is one check and its verdict.
type Finding struct {
	Check   string  `json:"check"`
	Verdict Verdict `json:"verdict"`
	Reason  Reason  `json:"reason,omitzero"`
	Detail  string  `json:"detail,omitzero"`
}

// Report explains a token or a message to a person. It grants nothing.
type Report struct {
	// Links are the unverified claims of the token and then of each hop.
	Links    []json.RawMessage `json:"links"`
	Findings []Finding         `json:"checks"`
	// Reason is the first failure, which is what a verifier would answer.
	Reason Reason `json:"reason,omitzero"`
}

// Inspect runs the checks of [Verifier.Verify] and goes on past failures. It
// neither reads nor changes the memory of replays.
func (v *Verifier) Inspect(m broker.Message) Report { return v.begin(m).inspect(true) }

// InspectToken runs those checks that need only the token.
func (v *Verifier) InspectToken(token string) Report {
	return v.begin(broker.Message{Properties: broker.Properties{{Name: propToken, Value: token}}}).inspect(false)
}

func (c *check) inspect(hasMessage bool) Report {
	var report Report
	listVersion, _ := c.keys.Revocations()
	for _, step := range checks {
		finding := Finding{Check: step.name, Verdict: Skipped}
		switch {
		case len(c.links) == 0 && report.Reason != "":
			finding.Detail = "the token cannot be read"
		case step.needs&needsMessage != 0 && !hasMessage:
			finding.Detail = "needs the whole message"
		case step.needs&needsBinding != 0 && !c.bound():
			finding.Detail = "does not apply to the base form"
		case step.needs&needsReplica != 0 && c.instance == (trustcard.Instance{}):
			finding.Detail = "only the running replica knows"
		case step.needs&needsList != 0 && listVersion == 0:
			finding.Detail = "no revocation list is known"
		default:
			finding.Verdict = Passed
			if refusal := step.run(c); refusal != nil {
				finding = Finding{step.name, Failed, refusal.Reason, refusal.cause.Error()}
			}
		}
		if report.Reason == "" {
			report.Reason = finding.Reason
		}
		report.Findings = append(report.Findings, finding)
	}
	report.Findings = append(report.Findings, Finding{Check: "not a replay", Verdict: Skipped, Detail: "only the running replica knows"})
	for _, l := range c.links {
		_, payload, _ := strings.Cut(l.Input, ".")
		claims, _ := jws.Decode(payload) // It was decoded once already.
		report.Links = append(report.Links, claims)
	}
	return report
}
