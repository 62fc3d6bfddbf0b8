// Package monitor gives an agent that is written in Go what `trustmesh run`
// gives the others: /healthz, /readyz, Prometheus /metrics, and OpenTelemetry
// traces. It is apart from package agent so that only those who want it link it.
//
// Call [Start] before dialling the broker, so that /readyz can say what the
// agent is waiting for, and then join the mesh with [Monitor.Connect].
package monitor

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"sync"

	"go.opentelemetry.io/otel/trace"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/metrics"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/tracing"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Config says which agent to watch. Only ID is required.
type Config struct {
	ID string
	// Listen is the host:port to serve on. It asks for no credential. Without it,
	// mount the [Monitor] on a server of your own.
	Listen string
	// TracerProvider is for a program that sets up OpenTelemetry itself. By
	// default the standard OTEL_* variables do, and without them there are no traces.
	TracerProvider trace.TracerProvider
	Logger         *zap.Logger // default discards
}

// Monitor watches one replica of an agent.
type Monitor struct {
	id      string
	metrics *metrics.Set
	handler http.Handler
	tracer  trace.Tracer
	addr    net.Addr

	mu   sync.Mutex
	undo []func()
}

// Start returns a monitor that answers at once. ctx limits only the set-up.
func Start(ctx context.Context, cfg Config) (*Monitor, error) {
	self, err := trustcard.NewComponent(trustcard.Agent, cfg.ID)
	if err != nil {
		return nil, err
	}
	log := cmp.Or(cfg.Logger, zap.NewNop())
	m := &Monitor{id: cfg.ID, metrics: metrics.New(self)}
	if m.handler = m.metrics.Handler(); cfg.TracerProvider != nil {
		m.tracer = cfg.TracerProvider.Tracer(tracing.Scope)
	} else {
		traces, err := tracing.FromEnv(ctx, log)
		if err != nil {
			return nil, err
		}
		m.tracer = traces.Tracer(self)
		m.onClose(traces.Close)
	}
	if cfg.Listen != "" {
		var stop func()
		if m.addr, stop, err = m.metrics.Listen(ctx, cfg.Listen, log); err != nil {
			m.Close()
			return nil, fmt.Errorf("serve health and metrics: %w", err)
		}
		m.onClose(stop)
	}
	return m, nil
}

// Connect is [agent.Connect], watched. Each handler's context holds its task's
// span, so the handler's own spans join the trace.
func (m *Monitor) Connect(ctx context.Context, conn broker.Conn, cfg agent.Config) (*agent.Mesh, error) {
	if cfg.ID != m.id {
		return nil, fmt.Errorf("this monitor watches %s, not %.70q: start one for each agent", m.id, cfg.ID)
	}
	m.onClose(m.metrics.Connected(conn))
	return agent.Connect(observe.With(ctx, observe.Observer{Meter: m.metrics, Tracer: m.tracer}), conn, cfg)
}

// ServeHTTP serves /healthz, /readyz and /metrics.
func (m *Monitor) ServeHTTP(w http.ResponseWriter, r *http.Request) { m.handler.ServeHTTP(w, r) }

// Addr is the address that the monitor listens on, or nil.
func (m *Monitor) Addr() net.Addr { return m.addr }

// Close stops listening, and sends the last spans. Close the agent first.
func (m *Monitor) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, undo := range m.undo {
		undo()
	}
	m.undo = nil
}

func (m *Monitor) onClose(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.undo = append(m.undo, f)
}
