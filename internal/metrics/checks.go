package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/trustcard"
)

var checksOf = map[trustcard.Type][]observe.Check{
	trustcard.Gateway: {observe.Credential},
	trustcard.Agent:   {observe.Request},
	trustcard.IAM:     {observe.ServiceCall},
	trustcard.Hub:     {observe.Request, observe.ServiceCall},
	trustcard.Node:    {observe.Biscuit},
}

var failuresOf = map[observe.Check][]string{
	observe.Credential:  {"auth_failure", string(identity.Revoked), observe.Unavailable},
	observe.Request:     requestReasons(),
	observe.ServiceCall: {"refused"},
	observe.Biscuit:     {"unauthenticated", string(identity.UnknownKey), "denied", observe.Unavailable},
}

// requestReasons are the verifier's, which package advice lists first.
func requestReasons() []string {
	reasons := allReasons()
	for i, reason := range reasons {
		if reason == string(identity.Overloaded) {
			return reasons[:i+1]
		}
	}
	return reasons
}

func (s *Set) addChecks() {
	with := promauto.With(s.registerer)
	results := with.NewCounterVec(prometheus.CounterOpts{
		Name: "trustmesh_verifications_total", Help: "Checks made, by what was checked and by result: ok, or the reason for refusing.",
	}, []string{"check", "result"})
	took := with.NewHistogramVec(prometheus.HistogramOpts{
		Name: "trustmesh_verification_duration_seconds", Help: "Time that a check took.", Buckets: verificationBuckets,
	}, []string{"check"})
	s.checks = map[observe.Check]check{}
	for _, kind := range checksOf[s.self.Type()] {
		series := results.MustCurryWith(prometheus.Labels{"check": string(kind)}).WithLabelValues
		s.checks[kind] = check{newChoice(series, append([]string{observe.OK}, failuresOf[kind]...)...), took.WithLabelValues(string(kind))}
	}
}

// Verified is part of [observe.Meter].
func (s *Set) Verified(kind observe.Check, result string, took time.Duration) {
	if c, made := s.checks[kind]; made {
		c.results.of(result).Inc()
		c.took.Observe(took.Seconds())
	}
}
