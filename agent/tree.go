package agent

import (
	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// ledger is a task's account of what it delegated. The record's lock guards it.
type ledger struct {
	entries []*entry
	cut     bool
	// nestedBytes is what the sub-agents' own accounts hold, together.
	nestedBytes int
}

type entry struct {
	taskwire.Delegation
	nestedBytes int
}

// add returns a new entry. Past the limit, that is not in the ledger.
func (l *ledger) add(agentID, taskID string) *entry {
	e := &entry{Delegation: taskwire.Delegation{Agent: agentID, TaskID: taskID}}
	if len(l.entries) == taskwire.MaxDelegations {
		l.cut = true
	} else {
		l.entries = append(l.entries, e)
	}
	return e
}

// mark sets a state that the sub-agent has not signed for.
func (e *entry) mark(state a2a.State, reason string) {
	e.State, e.Reason, e.Receipt = state, printable.Clip(reason, maxReasonBytes), ""
}

// report sets what the sub-agent said at the end of a turn.
func (l *ledger) report(e *entry, result *Result) {
	e.mark(result.Status.State, taskwire.Get[string](result.Metadata, taskwire.KeyReason))
	l.nestedBytes -= e.nestedBytes
	nested, size := taskwire.TreeOf(result.Metadata).Within(taskwire.MaxDelegationBytes - l.nestedBytes)
	e.Receipt, e.Delegations, e.Cut, e.nestedBytes = result.Receipt, nested.Delegations, nested.Cut, size
	l.nestedBytes += size
}

// close returns the tree at the end of a turn. That cancels the sub-tasks that
// are running and, if the task has ended, those that wait.
func (l *ledger) close(ended bool) taskwire.Tree {
	tree := taskwire.Tree{Cut: l.cut}
	for _, e := range l.entries {
		if !e.State.Settled() || ended && e.State.Waiting() {
			e.cancel()
		}
		tree.Delegations = append(tree.Delegations, e.Delegation)
	}
	if ended {
		l.entries = nil
	}
	return tree
}

// cancel marks the entry, and all under it that had not ended.
func (e *entry) cancel() { e.Delegation = cancelled(e.Delegation) }

func cancelled(d taskwire.Delegation) taskwire.Delegation {
	if !d.State.Ended() {
		d.State, d.Receipt = a2a.StateCanceled, ""
		for i, nested := range d.Delegations {
			d.Delegations[i] = cancelled(nested)
		}
	}
	return d
}

// account puts the tree in the task's metadata, in the room that the status
// leaves, and returns its size. It needs the lock.
func (r *record) account() int {
	if len(r.ledger.entries) == 0 {
		return 0
	}
	_, status, _ := r.encode(r.statusEvent(r.state.Status)) // Only its length matters.
	tree, size := r.ledger.close(r.state.Status.State.Ended()).Within(min(r.room()/treeShare, r.room()-len(status)))
	r.state.Metadata = tree.Into(r.state.Metadata)
	return size
}
