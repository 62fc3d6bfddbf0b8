package launch

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"strings"

	"github.com/trustmesh/trustmesh/gateway"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/weburl"
	"github.com/trustmesh/trustmesh/trustcard"
)

func (p *part) startGateway(ctx context.Context) error {
	s, scheme, tlsConfig := p.Gateway, "http://", (*tls.Config)(nil)
	if s.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(s.CertFile, s.KeyFile)
		if err != nil {
			return ConfigError{fmt.Errorf("the gateway's cert_file and key_file: %w", err)}
		}
		scheme, tlsConfig = "https://", &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	} else if !weburl.IsLoopbackAddress(p.Listen) && !strings.HasPrefix(s.PublicURL, "https://") {
		p.log.Warn("the gateway is open to the network without TLS, so credentials cross it in the clear: set gateway.cert_file and key_file")
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", p.Listen)
	if err != nil {
		return fmt.Errorf("%w: stop what holds the port, or change the gateway's `listen`", err)
	}
	p.onStop(func() { _ = listener.Close() }) // Serve has closed it, if it got that far.
	member, err := p.join(ctx)
	if err != nil {
		return err
	}
	p.url = scheme + meshfile.Dialable(withPortOf(p.Listen, listener.Addr()))
	cfg := gateway.Config{
		Agents: p.offeredAgents(p.mesh.File), Members: p.mesh.File.ACL().Members, DefaultAgent: s.DefaultAgent, Development: !p.UseAuthorization,
		CacheCeiling: cmp.Or(s.IAMCache.Duration(), -1), AuditDatabase: p.Audit.Database, AuditRetention: p.Audit.Retention.Duration(),
		Database: s.Database, Retention: s.Retention.Duration(), MaxRunningTasks: s.MaxRunningTasks,
		TLS: tlsConfig, PublicURL: s.PublicURL, CORSOrigins: s.CORSOrigins, RequestsPerMinute: s.RequestsPerMinute, Burst: s.Burst,
		DrainTimeout: p.Agent.DrainTimeout.Duration(), AckTimeout: p.Agent.AckTimeout.Duration(), SilenceTimeout: p.Agent.SilenceTimeout.Duration(),
	}
	if err := p.combineRegimes(ctx, member, &cfg); err != nil {
		return err
	}
	if p.gateway, err = gateway.New(ctx, member, cfg); err != nil {
		return err
	}
	p.onStop(p.gateway.Close)
	serving := routines.NewGroup(ctx)
	p.open = func() {
		serving.Go(func(ctx context.Context) {
			if err := p.gateway.Serve(ctx, listener); err != nil {
				select {
				case p.mesh.failed <- fmt.Errorf("%s: %w", p.ID, err):
				default:
				}
			}
		})
	}
	p.onStop(serving.Stop)
	return nil
}

func (p *part) offeredAgents(f *meshfile.File) []gateway.Agent {
	var agents []gateway.Agent
	for _, c := range f.OfType(trustcard.Agent) {
		agents = append(agents, gateway.Agent{
			ID: c.ID, Workspace: c.Workspace, Calls: c.Calls, UnsignedReplies: c.UnsignedReplies, RequireScopes: c.RequireScopes,
			MaxTurn:    c.Agent.MaxTurn.Duration(),
			AtMostOnce: c.Agent.Delivery == meshfile.AtMostOnce || p.Agent.Delivery == meshfile.AtMostOnce,
		})
	}
	return agents
}

// withPortOf keeps the host as written, since a certificate may name it.
func withPortOf(address string, bound net.Addr) string {
	host, _, _ := net.SplitHostPort(address)
	_, port, _ := net.SplitHostPort(bound.String())
	return net.JoinHostPort(host, port)
}
