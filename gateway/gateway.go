// Package gateway takes A2A requests over HTTP, asks an IAM regime who is
// calling and what they may do, and sends each task to an agent with that user
// signed into it. It keeps the tasks in a database, which replicas may share.
//
// Join the mesh with [identity.Join], pass the member to [New], and call
// [Gateway.Serve] or use the Gateway as an [http.Handler].
package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"

	"go.opentelemetry.io/otel/trace"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/discovery"
	"github.com/trustmesh/trustmesh/internal/metrics"
	"github.com/trustmesh/trustmesh/internal/reports"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskrun"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

// Gateway is one replica of a gateway.
type Gateway struct {
	*enforcer
	cfg       Config
	trail     *audit.Trail
	tasks     *taskrun.Runner
	directory *discovery.Directory
	agents    atomic.Pointer[catalogue]
	limiter   *limiter
	rollCall  rollCall
	handler   http.Handler

	metrics  *metrics.Set
	tracer   trace.Tracer
	refusals reports.Book
	// unobserve ends the subscriptions behind metrics and refusals.
	unobserve func()

	// sockets owns the WebSockets, which an http.Server lets go of. Its end asks
	// them to finish.
	sockets *routines.Group
}

// New returns a gateway that signs as member. ctx limits only the set-up.
func New(ctx context.Context, member *identity.Member, cfg Config) (_ *Gateway, err error) {
	cfg, err = cfg.withDefaults(member.Component())
	if err != nil {
		return nil, err
	}
	g := &Gateway{cfg: cfg, limiter: newLimiter(cfg), sockets: routines.NewGroup(ctx)}
	if err := g.SetAgents(cfg.Agents); err != nil {
		return nil, err
	}
	if ctx, err = g.observe(ctx, member); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			g.unobserve()
		}
	}()
	if g.handler, err = g.mount(g.routes()); err != nil {
		return nil, err
	}
	g.handler = g.metrics.Measure(g.handler)
	g.trail, err = audit.Open(ctx, audit.Config{
		Database: cfg.AuditDatabase, Namespace: member.Namespace(), Retention: cfg.AuditRetention, Now: member.Now, Logger: member.Logger(),
	})
	if err != nil {
		return nil, err
	}
	// Tasks that are taken over may be renewed at once.
	g.enforcer = newEnforcer(member, cfg.Regime, cfg.CacheCeiling)
	g.checked, g.note = g.checkedCredential, g.trail.Note
	g.tasks, err = taskrun.Start(ctx, member, taskrun.Config{
		Database: cfg.Database, Retention: cfg.Retention, MaxRunning: cfg.MaxRunningTasks, Policy: grants{g},
		Calls: caller.Config{AckTimeout: cfg.AckTimeout, SilenceTimeout: cfg.SilenceTimeout, Unsigned: g.unsigned, AtMostOnce: g.atMostOnce},
	})
	if err != nil {
		g.unwatch()
		return nil, errors.Join(err, g.trail.Close())
	}
	g.directory = discovery.NewDirectory(member, g.unsigned)
	g.metrics.Require(g.tasksNotReady)
	g.askForCards(ctx)
	if cfg.Development {
		g.log.Warn("development mode: there is no authentication, and everyone on this machine is " + developmentUser)
	}
	return g, nil
}

func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	g.handler.ServeHTTP(w, beginVisit(w, r))
}

// Serve answers on a listener until ctx ends. Then it takes nothing new, and
// lets requests and tasks drain. A task that outlasts that goes on at its agent,
// and the next replica to run picks it up.
func (g *Gateway) Serve(ctx context.Context, listener net.Listener) error {
	if g.cfg.Development && !weburl.IsLoopbackAddress(listener.Addr().String()) {
		return errors.Join(errors.New("development mode has no authentication, so it needs a loopback listener, such as 127.0.0.1:8080"), listener.Close())
	}
	server := &http.Server{
		Handler: g, ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: zap.NewStdLog(g.log), TLSConfig: g.cfg.TLS.Clone(),
	}
	failed := make(chan error, 1)
	var serving sync.WaitGroup
	defer serving.Wait()
	serving.Go(func() {
		if server.TLSConfig == nil {
			failed <- server.Serve(listener)
			return
		}
		server.TLSConfig.MinVersion = max(server.TLSConfig.MinVersion, tls.VersionTLS12)
		failed <- server.ServeTLS(listener, "", "")
	})
	select {
	case err := <-failed:
		return errors.Join(err, server.Close())
	case <-ctx.Done():
	}
	drain, cancelDrain := context.WithTimeout(context.WithoutCancel(ctx), g.cfg.DrainTimeout)
	defer cancelDrain()
	farewell, cancelFarewell := context.WithTimeout(context.WithoutCancel(ctx), g.cfg.DrainTimeout+farewellTimeout)
	defer cancelFarewell()
	var draining sync.WaitGroup
	defer draining.Wait()
	draining.Go(func() { g.tasks.Drain(drain) })
	draining.Go(g.sockets.Stop)
	if server.Shutdown(farewell) != nil {
		return server.Close()
	}
	return nil
}

// Close lets go of the tasks, the database and the subscriptions. The member
// stays joined.
func (g *Gateway) Close() {
	g.tasks.Close()
	g.sockets.Stop()
	g.directory.Close()
	g.unwatch()
	g.unobserve()
	if err := g.trail.Close(); err != nil {
		g.log.Warn("could not close the audit trail", zap.Error(err))
	}
}
