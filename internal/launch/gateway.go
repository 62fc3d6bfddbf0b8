package launch

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"strings"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/gateway"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/remote"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

func (p *part) startGateway(ctx context.Context) error {
	s, scheme, tlsConfig := p.Gateway, "http://", (*tls.Config)(nil)
	if s.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(s.CertFile, s.KeyFile)
		if err != nil {
			return fmt.Errorf("the gateway's cert_file and key_file: %w", err)
		}
		scheme, tlsConfig = "https://", &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	} else if !meshfile.IsLoopback(p.Listen) && !strings.HasPrefix(s.PublicURL, "https://") {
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
	regime, err := p.regime(ctx, member)
	if err != nil {
		return err
	}
	p.gateway, err = gateway.New(ctx, member, gateway.Config{
		Regime: regime, Agents: offeredAgents(p.mesh.File), DefaultAgent: s.DefaultAgent,
		Database: s.Database, Retention: s.Retention.Duration(), MaxRunningTasks: s.MaxRunningTasks,
		TLS: tlsConfig, PublicURL: s.PublicURL, CORSOrigins: s.CORSOrigins, RequestsPerMinute: s.RequestsPerMinute, Burst: s.Burst,
		DrainTimeout: p.Agent.DrainTimeout.Duration(),
		AckTimeout:   p.Agent.AckTimeout.Duration(), SilenceTimeout: p.Agent.SilenceTimeout.Duration(),
	})
	if err != nil {
		return err
	}
	p.onStop(p.gateway.Close)
	p.url = scheme + meshfile.Dialable(withPortOf(p.Listen, listener.Addr()))
	serving := routines.NewGroup(ctx)
	serving.Go(func(ctx context.Context) {
		if err := p.gateway.Serve(ctx, listener); err != nil {
			select {
			case p.mesh.failed <- fmt.Errorf("%s: %w", p.ID, err):
			default:
			}
		}
	})
	p.onStop(serving.Stop)
	return nil
}

func (p *part) regime(ctx context.Context, member *identity.Member) (iam.Regime, error) {
	services := p.mesh.File.OfType(trustcard.IAM)
	if len(services) == 0 {
		p.log.Warn("the mesh has no iam component, so every request is refused: add {type: iam, id: iam}", zap.String("authorization", "deny_all"))
		return iam.DenyAll(), nil
	}
	client, err := remote.Connect(ctx, member, services[0].ID)
	if err != nil {
		return nil, err
	}
	p.onStop(client.Close)
	p.log.Info("asking the iam component who may do what", zap.String("authorization", "local"), zap.String("iam", services[0].ID))
	return client, nil
}

func offeredAgents(f *meshfile.File) []gateway.Agent {
	var agents []gateway.Agent
	for _, c := range f.OfType(trustcard.Agent) {
		agents = append(agents, gateway.Agent{ID: c.ID, Workspace: c.Workspace, Calls: c.Calls, UnsignedReplies: c.UnsignedReplies})
	}
	return agents
}

// withPortOf keeps the host as written, since a certificate may name it.
func withPortOf(address string, bound net.Addr) string {
	host, _, _ := net.SplitHostPort(address)
	_, port, _ := net.SplitHostPort(bound.String())
	return net.JoinHostPort(host, port)
}
