package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/meshsize"
	"github.com/trustmesh/trustmesh/internal/taskrun"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	// opRenew names a renewal in the audit trail. No client can ask for one.
	opRenew = "task:renew"
	// sourceAPIKey is the [iam.Identity.Source] of an API key.
	sourceAPIKey = "api-key"
)

// grants is the [taskrun.Policy] of a gateway.
type grants struct{ *Gateway }

func (g grants) Terms(agentID string) taskrun.Terms {
	agent, _ := g.agent(agentID)
	ttl := g.member.TokenTTL(true)
	if longer := g.member.TokenTTL(false); longer != ttl && !g.renewable(agent) {
		ttl = longer
	}
	return taskrun.Terms{TokenTTL: ttl, MaxTurn: cmp.Or(agent.MaxTurn, g.member.Settings().TurnLimit(ttl))}
}

// renewable reports whether every replica of every agent that a task can reach
// says that it takes renewals. One whose card has not been heard may not.
func (g grants) renewable(first offered) bool {
	for _, agent := range g.agents.Load().reachable(first) {
		cards := g.member.Registry().CardsOf(agent.component)
		outdated := func(card trustcard.Card) bool { return !card.Has(trustcard.FeatureRenewal) }
		if len(cards) == 0 || agent.UnsignedReplies || slices.ContainsFunc(cards, outdated) {
			return false
		}
	}
	return true
}

// askForCards has the agents that started before us say what they can do. In a
// large mesh that would be a flood, and their next cards tell within a minute.
func (g *Gateway) askForCards(ctx context.Context) {
	if len(g.cfg.Agents) <= meshsize.Small && !g.member.Settings().Disabled {
		_ = g.member.Conn().Publish(ctx, broker.Message{Topic: g.member.Namespace().SyncAll(trustcard.Agent)}) // So do these, if it is lost.
	}
}

func (g grants) RequireScopes(agentID string) []string {
	agent, _ := g.agent(agentID)
	return agent.RequireScopes
}

func (g grants) CallsNobody(agentID string) bool {
	agent, _ := g.agent(agentID)
	return len(agent.Calls) == 0
}

func (g grants) MayCall(from, to string) bool {
	agent, _ := g.agent(from)
	return slices.Contains(agent.Calls, to) || slices.Contains(agent.Calls, acl.AllAgents)
}

// Reach has the agent itself only if its calls can lead back to it. Whatever is
// called and is no agent is a hub.
func (g grants) Reach(agentID string) (reach []trustcard.Component) {
	all := *g.agents.Load()
	hubs, cyclic := map[string]bool{}, false
	for _, agent := range all.reachable(all[agentID]) {
		if agent.ID != agentID && g.expectsNotices(agent) {
			reach = append(reach, agent.component)
		}
		for _, id := range agent.Calls {
			cyclic = cyclic || id == agentID || id == acl.AllAgents
			_, isAgent := all[id]
			hub, err := trustcard.NewComponent(trustcard.Hub, id)
			if err == nil && !isAgent && !hubs[id] {
				reach, hubs[id] = append(reach, hub), true
			}
		}
	}
	if cyclic && g.expectsNotices(all[agentID]) {
		reach = append(reach, all[agentID].component)
	}
	return reach
}

// expectsNotices spares a base-form agent that has no card what it might take for a request.
func (g grants) expectsNotices(agent offered) bool {
	return !agent.UnsignedReplies || len(g.member.Registry().CardsOf(agent.component)) > 0
}

// Renew asks the regime what it asked when the turn began, and uses no kept answer.
func (g grants) Renew(ctx context.Context, record taskstore.Record) (identity.Claims, error) {
	claims, err := g.reattest(ctx, record)
	denial, denied := errors.AsType[*taskrun.Denial](err)
	if err != nil && !denied {
		return claims, err
	}
	who, user := record.Turn.Grant.Credential, record.Turn.User
	event := g.placed(withVisit(ctx, ""), audit.Event{
		Kind: audit.Decision, Outcome: audit.Allowed, Operation: opRenew, Capabilities: []string{string(iam.CapAgent)},
		TaskID: record.ID, Workspace: record.Workspace, Agent: record.Agent,
		User: user.Subject, IdP: user.IdP, Principal: who.PrincipalID, Source: who.Source, TokenID: who.TokenID,
	})
	if denied {
		event.Outcome, event.Detail = audit.Denied, denial.Text
		g.ownRefusal(denial.Reason, fmt.Sprintf("the task %s of the user %.80q was not renewed", record.ID, user.Subject))
	}
	g.trail.Note(event)
	return claims, err
}

var errRightLost = &taskrun.Denial{
	Reason: taskwire.ReasonDenied,
	Text:   "the task's token was not renewed: its user may no longer use this agent, or the API key that began it is revoked",
}

// withdrawn reports a revoked API key, or a sign-in at a revoked gateway. An
// authoriser may know of neither. A logout is on the list too, and ends no task.
func (g grants) withdrawn(who iam.Identity) bool {
	list := g.member.Registry()
	return who.Source == sourceAPIKey && list.Revoked(registry.RevokedToken, who.TokenID) ||
		who.User != nil && who.User.SignedInAt != "" && list.Revoked(registry.RevokedComponent, who.User.SignedInAt)
}

func (g grants) reattest(ctx context.Context, record taskstore.Record) (identity.Claims, error) {
	// Without a current list, a revoked user could look like any other.
	if err := g.member.Registry().RevocationsCurrent(); err != nil {
		return identity.Claims{}, err
	}
	agent, offered := g.agent(record.Agent)
	who := *record.Turn.Grant.Credential
	if !offered || agent.Workspace != record.Workspace || g.withdrawn(who) {
		return identity.Claims{}, errRightLost
	}
	check := iam.Check{Capability: iam.CapAgent, Resource: agent.resource()}
	claims, err := g.regime.Renew(ctx, who, check, g.agents.Load().reach(agent))
	switch {
	case errors.Is(err, iam.ErrDenied), errors.Is(err, iam.ErrAuthFailure):
		return claims, errRightLost
	case err != nil:
		return claims, err
	case taskstore.OwnerOf(claims) != record.Owner():
		return claims, errRightLost
	}
	// A revocation covers a turn by when it began, whenever its token was signed.
	claims.AuthTime = cmp.Or(record.Turn.User.AuthTime, record.Turn.Started)
	return claims, nil
}
