package doctor

import (
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

// lacking says, by type, what a component without [trustcard.FeatureControl] does not do.
var lacking = map[trustcard.Type]string{
	trustcard.Agent: "it takes control tokens and the tokens of ended tasks until they expire, gets no renewal, " +
		"and may start a late or copied request; tasks that can reach it get tokens of an hour",
	trustcard.Hub:     "it trades control tokens and the tokens of ended tasks for Biscuits until they expire",
	trustcard.Gateway: "it renews no token, announces no task's end, and signs whole tokens into cancels",
	trustcard.IAM:     "it renews no task whose sign-in has lapsed",
	trustcard.Node:    "its open calls end when their first Biscuit expires",
}

// judgeFeatures names a component that does not tie authority to a task's life.
// The mesh works with it, so that is no finding.
func (e *exam) judgeFeatures(c meshfile.Component, seen sighting) {
	switch {
	case !c.TrustManager.Enabled:
	case seen.outdated:
		e.warn(c.ID, "a replica's card does not announce the feature control, so "+lacking[c.Type],
			"upgrade it, or teach it the features in the protocol reference")
	case !seen.heard && c.External && c.Type == trustcard.Agent:
		e.warn(c.ID, "it sent no Trust Card, so if it is running, "+lacking[c.Type],
			"start it; or have it publish a card with the features in the protocol reference")
	}
}
