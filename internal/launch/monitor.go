package launch

import (
	"context"
	"fmt"
	"os"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/metrics"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/tracing"
	"github.com/trustmesh/trustmesh/trustcard"
)

const monitorVariable = "TRUSTMESH_MONITOR_LISTEN"

// MonitorAddress is where a component that runs alone serves health and metrics.
// Replicas share a mesh file, so a flag overrides it, and else a variable.
func MonitorAddress(c meshfile.Component, flag string) (string, error) {
	name, address := "--monitor-listen", flag
	if address == "" {
		name, address = monitorVariable, os.Getenv(monitorVariable)
	}
	if address == "" {
		return c.MonitorListen, nil
	}
	if err := meshfile.CheckMonitorAddress(name, address); err != nil {
		return "", ConfigError{err}
	}
	return address, nil
}

// monitor comes before all else, so that /readyz can say what a start is waiting
// for, and so it is the last to stop.
func (p *part) monitor(ctx context.Context) error {
	if p.MonitorListen == "" {
		return nil
	}
	bound, stop, err := p.metrics.Listen(ctx, p.MonitorListen, p.log)
	if err != nil {
		return fmt.Errorf("%w: stop what holds the port, change monitor_listen, or give each replica its own %s", err, monitorVariable)
	}
	p.onStop(stop)
	p.monitorURL = "http://" + meshfile.Dialable(withPortOf(p.MonitorListen, bound))
	p.log.Info("serving /healthz, /readyz and /metrics at " + p.monitorURL)
	return nil
}

func (p *part) observed(ctx context.Context) context.Context {
	return observe.With(ctx, observe.Observer{Meter: p.metrics, Tracer: p.mesh.traces.Tracer(p.Name)})
}

// MonitorURL returns where a running component serves health and metrics, or "".
func (m *Mesh) MonitorURL(id string) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range m.parts {
		if p.ID == id {
			return p.monitorURL
		}
	}
	return ""
}

// ObserveAlone returns the context in which to start a hub or a node that has no
// mesh file. Call stop once that has closed.
func ObserveAlone(ctx context.Context, typ trustcard.Type, flag string, log *zap.Logger) (_ context.Context, stop func(), err error) {
	p := &part{mesh: &Mesh{}, log: log, metrics: metrics.Alone(typ)}
	p.Name, _ = trustcard.NewComponent(typ, string(typ)) // A type is a valid id.
	if p.MonitorListen, err = MonitorAddress(p.Component, flag); err != nil {
		return nil, nil, err
	}
	if p.mesh.traces, err = tracing.FromEnv(ctx, log); err != nil {
		return nil, nil, ConfigError{err}
	}
	p.onStop(p.mesh.traces.Close)
	if err := p.monitor(ctx); err != nil {
		p.stop()
		return nil, nil, err
	}
	return p.observed(ctx), p.stop, nil
}
