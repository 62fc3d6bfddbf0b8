package gateway

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

type meshAnswer struct {
	Namespace string `json:"namespace"`
	Gateway   string `json:"gateway"`
	// Now lets a client count down to a lapse without trusting its own clock.
	Now        time.Time        `json:"now"`
	Components []*componentView `json:"components"`
}

type componentView struct {
	Type      trustcard.Type `json:"type"`
	ID        string         `json:"id"`
	Workspace string         `json:"workspace,omitzero"`
	Calls     []string       `json:"calls"`
	// Declared is false for one that is known only by its card.
	Declared bool          `json:"declared"`
	Revoked  bool          `json:"revoked"`
	Replicas []replicaView `json:"replicas"`
}

type replicaView struct {
	Instance string    `json:"instance"`
	Issued   time.Time `json:"issued"`
	Lapses   time.Time `json:"lapses"`
	Keys     []keyView `json:"keys"`
}

type keyView struct {
	ID         string `json:"kid"`
	Thumbprint string `json:"thumbprint"`
	Revoked    bool   `json:"revoked"`
}

// describeMesh sets the components that are declared beside the cards that are heard.
func (g *Gateway) describeMesh(ctx context.Context, in *invocation) error {
	known, views := g.member.Registry(), map[trustcard.Component]*componentView{}
	view := func(c trustcard.Component) *componentView {
		if views[c] == nil {
			views[c] = &componentView{Type: c.Type(), ID: c.ID(), Revoked: known.Revoked(registry.RevokedComponent, c.ID())}
		}
		return views[c]
	}
	for _, m := range append([]acl.Member{{Component: g.member.Component()}}, g.cfg.Members...) {
		switch m.Component.Type() {
		case trustcard.Agent: // The catalogue has them, and follows changes.
		case trustcard.Gateway:
			view(m.Component).Declared, view(m.Component).Calls = true, []string{acl.AllAgents}
		default:
			view(m.Component).Declared, view(m.Component).Calls = true, m.Calls
		}
	}
	for _, a := range *g.agents.Load() {
		v := view(a.component)
		v.Declared, v.Workspace, v.Calls = true, a.Workspace, a.Calls
	}
	for _, card := range known.Cards() {
		replica := replicaView{Instance: card.Instance.String(), Issued: card.IssuedAt, Lapses: card.ExpiresAt}
		for _, key := range card.Keys {
			replica.Keys = append(replica.Keys, keyView{key.ID(), key.Thumbprint(), known.Revoked(registry.RevokedKey, key.Thumbprint())})
		}
		v := view(card.Component)
		v.Replicas = append(v.Replicas, replica)
	}
	for _, c := range g.rollCall.due(views, g.member.Now()) {
		known.Sync(ctx, c)
	}
	return replyWith(in, meshAnswer{
		g.member.Namespace().String(), g.member.Component().ID(), g.member.Now(),
		slices.SortedFunc(maps.Values(views), func(a, b *componentView) int { return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.Type, b.Type)) }),
	})
}

// rollCall picks whom to ask for a card. Only components that started before
// this gateway need asking, so each is asked once; and every gateway checks
// every answer, so few are asked at a time.
type rollCall struct {
	mu    sync.Mutex
	asked map[trustcard.Component]bool
	last  time.Time
}

func (r *rollCall) due(views map[trustcard.Component]*componentView, now time.Time) (due []trustcard.Component) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if now.Sub(r.last).Abs() < time.Second {
		return nil
	}
	asked := map[trustcard.Component]bool{}
	for c, v := range views {
		if r.asked[c] {
			asked[c] = true
		} else if len(v.Replicas) == 0 && len(due) < maxCardAsks {
			due, asked[c] = append(due, c), true
		}
	}
	r.asked, r.last = asked, now
	return due
}
