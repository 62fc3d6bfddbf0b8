// Package launch turns a mesh file into running components, each on its own
// broker login.
package launch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker/embedded"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/metrics"
	"github.com/trustmesh/trustmesh/internal/tracing"
	"github.com/trustmesh/trustmesh/internal/weburl"
	"github.com/trustmesh/trustmesh/trustcard"
)

const parallelLogins = 16

// stopOrder lets each component drain while those that it needs still run.
var stopOrder = []trustcard.Type{trustcard.Gateway, trustcard.Agent, trustcard.Node, trustcard.Hub, trustcard.IAM}

// Options are what a program can add to a mesh file.
type Options struct {
	Logger *zap.Logger
	// Handlers runs external agents in this process, by id.
	Handlers map[string]agent.Handler
	// Regime replaces the iam component's own.
	Regime iam.Regime
	// Regimes are those that an authorization_service of type custom can name.
	Regimes map[string]iam.Regime
	// Now is every component's clock. The default is [time.Now].
	Now func() time.Time
}

// Mesh is the part of a mesh that runs in this process.
type Mesh struct {
	// File has the embedded broker's real address, where it asked for any port.
	File    *meshfile.File
	options Options
	broker  *embedded.Broker
	// wanted is the broker block as written, to tell whether a reload changes it.
	wanted meshfile.Broker
	failed chan error
	// latest is the file as last reloaded.
	latest atomic.Pointer[meshfile.File]
	traces tracing.Exporter

	mu    sync.Mutex
	parts []*part
}

func newMesh(f *meshfile.File, options Options) *Mesh {
	options.Logger = cmp.Or(options.Logger, zap.NewNop())
	own := *f
	m := &Mesh{File: &own, options: options, wanted: f.Broker, failed: make(chan error, 1)}
	m.latest.Store(f)
	return m
}

// Up starts the embedded broker, if the file has one, and every component that
// is not external. It returns once they can take tasks; ctx limits only that.
func Up(ctx context.Context, f *meshfile.File, options Options) (*Mesh, error) {
	m := newMesh(f, options)
	err := m.startBroker(ctx)
	if err == nil {
		err = m.start(ctx, slices.DeleteFunc(slices.Clone(f.Components), func(c meshfile.Component) bool {
			return c.External && options.Handlers[c.ID] == nil
		}))
	}
	return m.orStop(err)
}

// Run starts one component.
func Run(ctx context.Context, f *meshfile.File, c meshfile.Component, options Options) (*Mesh, error) {
	m := newMesh(f, options)
	return m.orStop(m.start(ctx, []meshfile.Component{c}))
}

func (m *Mesh) orStop(err error) (*Mesh, error) {
	if err != nil {
		m.Stop()
		return nil, err
	}
	return m, nil
}

func (m *Mesh) startBroker(ctx context.Context) error {
	b := &m.File.Broker
	if !b.Embedded {
		return nil
	}
	config, err := CompileNATS(m.File)
	if err != nil {
		return ConfigError{err}
	}
	log := m.options.Logger.Named("broker")
	if b.CertFile == "" && !weburl.IsLoopbackAddress(b.Address) {
		log.Warn("the broker is open to the network without TLS, so passwords and tokens cross it in the clear: set broker.cert_file and key_file")
	}
	if m.broker, err = embedded.Start(ctx, config, log); err != nil {
		return err
	}
	b.Address = withPortOf(b.Address, m.broker.Addr())
	return nil
}

// start has everyone join at once, so that one revocation list serves them all.
// Gateways open last, so that no task arrives before it can be served.
func (m *Mesh) start(ctx context.Context, components []meshfile.Component) (err error) {
	if m.traces, err = tracing.FromEnv(ctx, m.options.Logger); err != nil {
		return ConfigError{err}
	}
	for _, c := range components {
		m.parts = append(m.parts, &part{mesh: m, Component: c, log: m.options.Logger.Named(c.ID), metrics: metrics.New(c.Name)})
	}
	if err := m.each(ctx, len(m.parts), (*part).monitor); err != nil {
		return err
	}
	if err := m.each(ctx, parallelLogins, (*part).connect); err != nil {
		return err
	}
	if err := m.each(ctx, len(m.parts), (*part).start); err != nil {
		return err
	}
	for _, p := range m.parts {
		if p.open != nil {
			p.open()
		}
		p.metrics.Serving(true)
	}
	return nil
}

func (m *Mesh) each(ctx context.Context, atOnce int, step func(*part, context.Context) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for _, p := range m.parts {
		group.Go(func() error {
			if err := step(p, ctx); err != nil {
				return fmt.Errorf("%s: %w", p.ID, err)
			}
			return nil
		})
	}
	return group.Wait()
}

// GatewayURLs returns where each running gateway can be reached, in the file's order.
func (m *Mesh) GatewayURLs() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	var urls []string
	for _, p := range m.parts {
		if p.url != "" {
			urls = append(urls, p.url)
		}
	}
	return urls
}

// Failed delivers the error of a component that has stopped by itself.
func (m *Mesh) Failed() <-chan error { return m.failed }

// Reload gives the embedded broker a changed file's logins and ACLs, the
// gateways its agents and the hubs its nodes. It starts and stops nothing.
func (m *Mesh) Reload(f *meshfile.File) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if f.Namespace != m.File.Namespace || f.Broker != m.wanted {
		return errors.New("the namespace and the broker block change only with a restart")
	}
	if m.broker != nil {
		config, err := CompileNATS(f)
		if err == nil {
			err = m.broker.Reload(config)
		}
		if err != nil {
			return err
		}
	}
	m.latest.Store(f)
	for _, p := range m.parts {
		if p.gateway != nil {
			if err := p.gateway.SetAgents(p.offeredAgents(f)); err != nil {
				return err
			}
		}
	}
	return nil
}

// Stop lets running tasks drain, and stops everything.
func (m *Mesh) Stop() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, typ := range stopOrder {
		var stopping sync.WaitGroup
		for _, p := range m.parts {
			if p.Type == typ {
				stopping.Go(p.stop)
			}
		}
		stopping.Wait()
	}
	if m.broker != nil {
		m.broker.Close()
	}
	m.traces.Close()
	m.parts, m.broker = nil, nil
}
