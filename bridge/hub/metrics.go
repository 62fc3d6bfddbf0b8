package hub

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
)

// metrics has a registry of its own, so that one process can hold several hubs.
type metrics struct {
	registry   *prometheus.Registry
	minted     prometheus.Counter
	enrolments *prometheus.CounterVec
}

func newMetrics(h *Hub) *metrics {
	const prefix = "trustmesh_hub_"
	m := &metrics{
		registry:   prometheus.NewRegistry(),
		minted:     prometheus.NewCounter(prometheus.CounterOpts{Name: prefix + "tokens_minted_total", Help: "Biscuits handed out."}),
		enrolments: prometheus.NewCounterVec(prometheus.CounterOpts{Name: prefix + "enrolments_total", Help: "Answers to /register."}, []string{"status"}),
	}
	gauge := func(name, help string, value func() int) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + name, Help: help}, func() float64 { return float64(value()) })
	}
	m.registry.MustRegister(m.minted, m.enrolments, collectors.NewGoCollector(),
		gauge("members", "Peers that follow the hub with a valid token.", h.members.count),
		gauge("bans", "Peers banned by an administrator.", func() int { return len(h.current.Load().Bans) }),
		gauge("revocations", "Mesh revocations passed on.", func() int { return len(h.current.Load().Revocations) }),
		gauge("key_age_seconds", "Age of the signing key.", func() int { return int(h.config.Now().Sub(h.current.Load().Rotated).Seconds()) }))
	return m
}
