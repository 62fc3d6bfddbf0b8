package gateway

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"slices"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
)

// listedAgent is an agent in a workspace operation's answer.
type listedAgent struct {
	ID        string          `json:"id"`
	Workspace string          `json:"workspace"`
	URL       string          `json:"url"`
	Calls     []string        `json:"calls"`
	Card      json.RawMessage `json:"card,omitzero"`
}

func (a offered) url(baseURL string) string { return baseURL + "/a2a/" + a.ID }

// card is the agent's own, with this gateway's address and capabilities.
func (g *Gateway) card(ctx context.Context, agent offered, baseURL string) ([]byte, error) {
	card, err := g.directory.Lookup(ctx, agent.component)
	if err != nil {
		return nil, unavailable(err)
	}
	url := agent.url(baseURL)
	card.Endpoints, card.Streaming, card.BearerAuth = []a2a.Endpoint{{URL: url, Version: a2a.V1}, {URL: url, Version: a2a.V03}}, true, true
	return card.Marshal()
}

func (g *Gateway) serveCard(w http.ResponseWriter, r *http.Request) {
	id := cmp.Or(r.PathValue("agent"), g.cfg.DefaultAgent)
	agent, ok := g.agent(id)
	if id == "" {
		writeProblem(w, notFound("this gateway has no default_agent: each agent's card is at /a2a/{agent}/.well-known/agent-card.json"))
		return
	} else if !ok {
		writeProblem(w, errNoAgent(id))
		return
	}
	body, err := g.card(r.Context(), agent, g.baseURL(r))
	if err != nil {
		writeProblem(w, g.explain(err))
		return
	}
	_ = a2ahttp.WriteJSON(w, http.StatusOK, body) // A client that has left cannot be told.
}

func (a offered) listed(baseURL string) listedAgent {
	return listedAgent{ID: a.ID, Workspace: a.Workspace, URL: a.url(baseURL), Calls: a.Calls}
}

// list returns a workspace's agents, or just the one that the request names.
func (g *Gateway) list(in *invocation) []listedAgent {
	all, listed := *g.agents.Load(), []listedAgent{}
	ids := []string{in.Flow}
	if in.Flow == "" {
		ids = slices.Sorted(maps.Keys(all))
	}
	for _, id := range ids {
		if a, ok := all[id]; ok && a.Workspace == in.Workspace {
			listed = append(listed, a.listed(in.baseURL))
		}
	}
	return listed
}

func (g *Gateway) listAgents(_ context.Context, in *invocation) error {
	return in.reply(result{agents: g.list(in)})
}

func (g *Gateway) getAgent(ctx context.Context, in *invocation) error {
	listed := g.list(in)
	if in.Flow == "" || len(listed) == 0 {
		return errNoAgent(in.Flow)
	}
	listed[0].Card, _ = g.card(ctx, in.agent, in.baseURL) // An agent that is down has none.
	return in.reply(result{agents: listed})
}
