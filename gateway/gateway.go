// Package gateway takes A2A requests over HTTP, asks an IAM regime who is
// calling and what they may do, and sends each task to an agent with that user
// signed into it.
//
// Join the mesh with [identity.Join], pass the member to [New], and call
// [Gateway.Serve] or use the Gateway as an [http.Handler].
package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/discovery"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Config sets up a gateway. Regime is required.
type Config struct {
	Regime iam.Regime
	Agents []Agent

	// AckTimeout is how long a task waits for an agent to take it. The default is 10 s.
	AckTimeout time.Duration
	// SilenceTimeout is how long an agent may be silent before its task fails. A
	// working agent is never silent. The default is 20 s.
	SilenceTimeout time.Duration
	// DrainTimeout is how long open requests get when the gateway stops. The
	// default is 10 s.
	DrainTimeout time.Duration
}

// Gateway is one replica of a gateway.
type Gateway struct {
	cfg       Config
	member    *identity.Member
	log       *zap.Logger
	calls     *caller.Client
	directory *discovery.Directory
	agents    atomic.Pointer[catalogue]
	handler   http.Handler
}

// New returns a gateway that signs as member. ctx limits only the set-up.
func New(ctx context.Context, member *identity.Member, cfg Config) (*Gateway, error) {
	if self := member.Component(); self.Type() != trustcard.Gateway {
		return nil, fmt.Errorf("%s cannot be a gateway: agents believe only a component of type gateway", self)
	}
	if cfg.Regime == nil {
		return nil, errors.New("a gateway needs a regime to say who may do what: see iam/remote and iam/local")
	}
	if cfg.DrainTimeout == 0 {
		cfg.DrainTimeout = defaultDrainTimeout
	}
	g := &Gateway{cfg: cfg, member: member, log: member.Logger()}
	err := g.SetAgents(cfg.Agents)
	if err != nil {
		return nil, err
	}
	if g.handler, err = g.mount(g.routes()); err != nil {
		return nil, err
	}
	g.calls, err = caller.New(ctx, member, caller.Config{AckTimeout: cfg.AckTimeout, SilenceTimeout: cfg.SilenceTimeout, Unsigned: g.unsigned})
	if err != nil {
		return nil, err
	}
	g.directory = discovery.NewDirectory(member, g.unsigned)
	return g, nil
}

func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) { g.handler.ServeHTTP(w, r) }

// Serve answers on a listener until ctx ends, then lets open requests drain.
func (g *Gateway) Serve(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler: g, ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: zap.NewStdLog(g.log),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), g.cfg.DrainTimeout)
	defer cancel()
	if server.Shutdown(drain) != nil {
		return server.Close()
	}
	return nil
}

// Close releases the gateway's subscriptions. The member stays joined.
func (g *Gateway) Close() {
	g.calls.Close()
	g.directory.Close()
}
