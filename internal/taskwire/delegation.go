package taskwire

import (
	"encoding/json"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Keys in the metadata of a task that delegated.
const (
	// KeyDelegations holds a list of [Delegation], in the order of the calls.
	KeyDelegations = "trustmesh/delegations"
	// KeyDelegationsCut is true if entries are missing from that list itself.
	KeyDelegationsCut = "trustmesh/delegationsCut"
)

// Limits on one tree of delegations.
const (
	MaxDelegations     = 256
	MaxDelegationDepth = 10
	MaxDelegationBytes = 64 << 10
)

// Kind says what a [Delegation] went to.
type Kind string

// The zero Kind is an agent.
const (
	ToHub  Kind = "hub"
	ToNode Kind = "node"
)

// Delegation is one sub-task, as the agent that asked for it saw it last. What
// is nested in it is the sub-agent's own account. Under a hub are the nodes that
// the same agent showed that hub's Biscuit to.
type Delegation struct {
	Kind Kind `json:"kind,omitzero"`
	// Agent is the id of the agent or hub, or the node's name or peer id.
	Agent  string    `json:"agent"`
	TaskID string    `json:"task_id"`
	State  a2a.State `json:"state"`
	Reason string    `json:"reason,omitzero"`
	// Key is the kid that signed the hop. It is absent if there was no hop.
	Key string `json:"key,omitzero"`
	// Scopes is nil unless the hop narrowed them.
	Scopes []string `json:"scopes,omitzero"`
	// Service is what a node was asked for, and Calls how often, with this outcome.
	Service string `json:"service,omitzero"`
	Calls   int    `json:"calls,omitzero"`
	// Receipt is absent if the sub-agent did not itself report this state.
	Receipt     string       `json:"receipt,omitzero"`
	Delegations []Delegation `json:"delegations,omitempty"`
	// Cut says that entries are missing from Delegations.
	Cut bool `json:"cut,omitzero"`
}

// Tree is a task's delegations.
type Tree struct {
	Delegations []Delegation
	// Cut says that entries are missing from Delegations.
	Cut bool
}

// TreeOf reads the tree in a task's metadata, within the limits. One that
// cannot be read counts as cut.
func TreeOf(metadata a2a.Metadata) Tree {
	t := Tree{Cut: Get[bool](metadata, KeyDelegationsCut)}
	if raw := metadata[KeyDelegations]; raw != nil && (len(raw) > MaxDelegationBytes || strictjson.Unmarshal(raw, &t.Delegations) != nil) {
		return Tree{Cut: true}
	}
	t, _ = t.Within(MaxDelegationBytes)
	return t
}

// Into returns a copy of metadata that holds this tree and no other.
func (t Tree) Into(metadata a2a.Metadata) a2a.Metadata {
	metadata = With(metadata, KeyDelegations, t.Delegations)
	if delete(metadata, KeyDelegationsCut); t.Cut {
		metadata[KeyDelegationsCut] = json.RawMessage("true")
	}
	return metadata
}

// Within returns a copy of the tree that keeps to the limits and whose JSON has
// at most maxBytes, and about how many bytes that is. Deep entries go first.
func (t Tree) Within(maxBytes int) (Tree, int) {
	const nesting = len(`,"delegations":[],"cut":true,`)
	type level struct {
		parent *Delegation
		depth  int
	}
	root := &Delegation{Delegations: t.Delegations, Cut: t.Cut}
	count, size := 0, len("[]")
	for queue := []level{{root, 0}}; len(queue) > 0; queue = queue[1:] {
		parent, depth := queue[0].parent, queue[0].depth
		var kept []Delegation
		for _, d := range parent.Delegations {
			alone := d
			alone.Delegations, alone.Cut = nil, false
			text, _ := strictjson.Marshal(alone) // Strings always encode.
			if depth == MaxDelegationDepth || count == MaxDelegations || size+len(text)+nesting > min(maxBytes, MaxDelegationBytes) {
				parent.Cut = true
				break
			}
			kept, count, size = append(kept, d), count+1, size+len(text)+nesting
		}
		parent.Delegations = kept
		for i := range kept {
			queue = append(queue, level{&kept[i], depth + 1})
		}
	}
	return Tree{root.Delegations, root.Cut}, size
}
