package gateway

import (
	"context"
	"maps"
	"slices"

	"github.com/trustmesh/trustmesh/iam"
)

var (
	systemCapabilities = []iam.Capability{
		iam.CapKeysSelf, iam.CapKeysAdmin, iam.CapUsersRead, iam.CapUsersWrite, iam.CapUsersAdmin, iam.CapWorkspacesAdmin,
		iam.CapIAMAdmin, iam.CapTrustRead, iam.CapTrustAdmin, iam.CapAuditRead, iam.CapMetricsRead,
	}
	workspaceCapabilities = []iam.Capability{iam.CapAgentsRead, iam.CapTasksRead, iam.CapTasksAll}
)

type capabilitiesAnswer struct {
	User      ownerView `json:"user"`
	Source    string    `json:"source"`
	Workspace string    `json:"workspace"`

	System     []iam.Capability            `json:"system"`
	Workspaces map[string][]iam.Capability `json:"workspaces"`
	Agents     []usableAgent               `json:"agents"`
}

type usableAgent struct {
	ID        string `json:"id"`
	Workspace string `json:"workspace"`
}

// listCapabilities tells a front end what is worth offering. It grants nothing,
// and names no workspace or agent in which the caller holds nothing.
func (g *Gateway) listCapabilities(ctx context.Context, in *invocation) error {
	user := in.who.Claims
	answer := capabilitiesAnswer{
		User: ownerView{user.Subject, user.IdP, user.Name, user.Email}, Source: in.who.Source, Workspace: in.Workspace,
		System: []iam.Capability{}, Workspaces: map[string][]iam.Capability{}, Agents: []usableAgent{},
	}
	if !in.who.Attested {
		return replyWith(in, answer)
	}
	for checks := range slices.Chunk(g.agents.Load().everyCheck(in.Workspace), maxChecksAtOnce) {
		allowed, err := g.regime.Allowed(ctx, in.who, checks)
		if err != nil {
			return g.masked(err)
		}
		for _, check := range allowed {
			switch on := check.Resource; {
			case on.Flow != "":
				answer.Agents = append(answer.Agents, usableAgent{on.Flow, on.Workspace})
			case on.Workspace != "":
				answer.Workspaces[on.Workspace] = append(answer.Workspaces[on.Workspace], check.Capability)
			default:
				answer.System = append(answer.System, check.Capability)
			}
		}
	}
	return replyWith(in, answer)
}

// everyCheck asks about the system as it bears on the caller's own workspace,
// since an admin may be limited to that.
func (c catalogue) everyCheck(home string) (checks []iam.Check) {
	for _, capability := range systemCapabilities {
		checks = append(checks, iam.Check{Capability: capability, Parameters: map[string]string{"workspace": home}})
	}
	workspaces := map[string]bool{home: true}
	for _, id := range slices.Sorted(maps.Keys(c)) {
		checks, workspaces[c[id].Workspace] = append(checks, iam.Check{Capability: iam.CapAgent, Resource: c[id].resource()}), true
	}
	for workspace := range workspaces {
		for _, capability := range workspaceCapabilities {
			checks = append(checks, iam.Check{Capability: capability, Resource: iam.Resource{Workspace: workspace}})
		}
	}
	return checks
}
