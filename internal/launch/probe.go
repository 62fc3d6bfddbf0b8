package launch

import (
	"context"
	"fmt"

	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/acl/probe"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Probe probes each of [meshfile.File.Servers] by itself, through dial. Each
// server of a cluster has its own ACLs, and a marker for another server could
// leave before the subscription for it had arrived.
func Probe(ctx context.Context, servers []*meshfile.File, cfg probe.Config,
	dial func(context.Context, *meshfile.File, trustcard.Component) (broker.Conn, error),
) (probe.Report, error) {
	all := probe.Report{Findings: []audit.Finding{}}
	for _, server := range servers {
		cfg.Mesh = server.ACL()
		cfg.Dial = func(ctx context.Context, as trustcard.Component) (broker.Conn, error) { return dial(ctx, server, as) }
		report, err := probe.Run(ctx, cfg)
		if err != nil {
			return probe.Report{}, err
		}
		for _, finding := range report.Findings {
			if len(servers) > 1 {
				finding.Rule = fmt.Sprintf("at %s: %s", server.Broker.URL, finding.Rule)
			}
			all.Findings = append(all.Findings, finding)
		}
		all.Logins, all.Checks = max(all.Logins, report.Logins), all.Checks+report.Checks
	}
	return all, nil
}
