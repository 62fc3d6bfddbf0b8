package hub

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"

	common "github.com/trustmesh/trustmesh/internal/metrics"
	"github.com/trustmesh/trustmesh/trustcard"
)

// metrics has a registry of its own, so that one process can hold several hubs.
type metrics struct {
	// common is what every component has, and serves the registry with that.
	common     *common.Set
	registry   *prometheus.Registry
	minted     prometheus.Counter
	enrolments *prometheus.CounterVec
}

func newMetrics(ctx context.Context, h *Hub) *metrics {
	const prefix = "trustmesh_hub_"
	m := &metrics{
		common:     common.ForPeer(ctx, trustcard.Hub),
		registry:   prometheus.NewRegistry(),
		minted:     prometheus.NewCounter(prometheus.CounterOpts{Name: prefix + "tokens_minted_total", Help: "Biscuits handed out."}),
		enrolments: prometheus.NewCounterVec(prometheus.CounterOpts{Name: prefix + "enrolments_total", Help: "Answers to /register."}, []string{"status"}),
	}
	gauge := func(name, help string, value func() int) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + name, Help: help}, func() float64 { return float64(value()) })
	}
	m.registry.MustRegister(m.minted, m.enrolments,
		gauge("members", "Peers that follow the hub with a valid token.", h.members.count),
		gauge("bans", "Peers banned by an administrator.", func() int { return len(h.current.Load().Bans) }),
		gauge("revocations", "Mesh revocations passed on.", func() int { return len(h.current.Load().Revocations) }),
		gauge("key_age_seconds", "Age of the signing key.", func() int { return int(h.config.Now().Sub(h.current.Load().Rotated).Seconds()) }))
	return m
}

// showState waits for the state that the gauges read.
func (h *Hub) showState() error {
	remove, err := h.metrics.common.Register(h.metrics.registry)
	if err == nil {
		h.closers = append(h.closers, func() error { remove(); return nil })
		h.metrics.common.Require(func() string { return "" }) // A hub that has started needs nothing more.
	}
	return err
}
