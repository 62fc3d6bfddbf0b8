package gateway

import (
	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/advice"
	"github.com/trustmesh/trustmesh/internal/taskrun"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// evidence says how a gateway knows a link's state.
type evidence string

const (
	// The gateway verified the agent's receipt for it.
	verified evidence = "verified"
	// The gateway saw it or decided it, and holds no receipt.
	observed evidence = "observed"
	// An agent says so, and the gateway has checked nothing of it.
	reported evidence = "reported"
)

const toAgent taskwire.Kind = "agent"

// link is one step of a task's authority, with the steps that follow from it.
type link struct {
	To     string        `json:"to"`
	Kind   taskwire.Kind `json:"kind"`
	TaskID string        `json:"task_id"`
	// Signer signed what To was shown: the user's token, a hop or a Biscuit.
	Signer string `json:"signer,omitzero"`
	Key    string `json:"key,omitzero"`
	// Scopes is nil where they pass on unchanged.
	Scopes  []string `json:"scopes,omitzero"`
	Service string   `json:"service,omitzero"`
	Calls   int      `json:"calls,omitzero"`

	State   a2a.State `json:"state"`
	Reason  string    `json:"reason,omitzero"`
	Meaning string    `json:"meaning,omitzero"`
	Fix     string    `json:"fix,omitzero"`

	Evidence evidence `json:"evidence"`
	// Witness is the gateway, or the agent whose account this is.
	Witness string `json:"witness"`

	Links []link `json:"links,omitempty"`
	Cut   bool   `json:"cut,omitzero"`
}

// chainOf joins what the gateway stored to what the agents reported. Signers,
// witnesses and evidence follow from a link's place, so no agent can choose them.
func chainOf(r taskstore.Record) *link {
	tree := taskwire.TreeOf(r.Metadata)
	first := link{
		To: r.Agent, Kind: toAgent, TaskID: r.ID, Key: r.Turn.Key, Scopes: append([]string{}, r.Turn.User.Scopes...),
		State: r.Status.State, Evidence: observed, Witness: r.Turn.Gateway, Cut: tree.Cut,
	}
	if first.explain(taskwire.Get[string](r.Metadata, taskwire.KeyReason)); first.Key != "" {
		first.Signer = r.Turn.Gateway
	}
	if r.Metadata[taskrun.KeyReceipt] != nil {
		first.Evidence = verified
	}
	first.follow(tree.Delegations, r.Agent)
	return &first
}

func (l *link) explain(reason string) {
	if reason != "" {
		a := advice.For(reason)
		l.Reason, l.Meaning, l.Fix = reason, a.Meaning, a.Fix
	}
}

// follow adds the links that come after l, by an agent's account.
func (l *link) follow(delegations []taskwire.Delegation, witness string) {
	for _, d := range delegations {
		next := link{
			To: d.Agent, Kind: toAgent, TaskID: d.TaskID, Key: d.Key, Scopes: d.Scopes,
			Service: d.Service, Calls: d.Calls, State: d.State, Evidence: reported, Witness: witness, Cut: d.Cut,
		}
		if next.explain(d.Reason); d.Key != "" || l.Kind == taskwire.ToHub {
			next.Signer = l.To
		}
		if d.Kind == taskwire.ToHub || d.Kind == taskwire.ToNode {
			next.Kind = d.Kind
			next.follow(d.Delegations, witness) // A hub reports nothing: the agent speaks for the nodes too.
		} else {
			next.follow(d.Delegations, d.Agent)
		}
		l.Links = append(l.Links, next)
	}
}
