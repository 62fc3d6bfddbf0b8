package agent

import (
	"errors"
	"slices"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// hopKey is the kid that signs this turn's hops, or "" if its token takes none.
func (t *Task) hopKey() string {
	if !t.request.Bound() {
		return ""
	}
	return t.record.server.member.Keys().Current().ID()
}

func stateFor(reason string) a2a.State {
	if reason != "" {
		return a2a.StateFailed
	}
	return a2a.StateCompleted
}

// hubEntry returns the entry for a hub's exchanges with one outcome, if there is one.
func (l *ledger) hubEntry(hubID, reason string) *entry {
	i := slices.IndexFunc(l.entries, func(e *entry) bool { return e.Kind == taskwire.ToHub && e.Agent == hubID && e.Reason == reason })
	if i < 0 {
		return nil
	}
	return l.entries[i]
}

// noteHub records how an exchange ended.
func (t *Task) noteHub(hubID string, err error) {
	var reason string
	if refusal, refused := errors.AsType[*service.Error](err); refused {
		reason = refusal.Type
	} else if refusal, refused := errors.AsType[*identity.Refusal](err); refused {
		reason = string(refusal.Reason)
	}
	if err != nil && reason == "" {
		reason = taskwire.ReasonHubUnreachable
	}
	hubID, reason = printable.Clip(hubID, maxReasonBytes), printable.Clip(reason, maxReasonBytes)
	t.note(func() {
		if t.record.ledger.hubEntry(hubID, reason) == nil {
			e := t.record.ledger.add(hubID, t.ID())
			e.Kind, e.Key, e.State, e.Reason = taskwire.ToHub, t.hopKey(), stateFor(reason), reason
		}
	})
}

// noteNode records a call under its hub. Calls that are alike share an entry.
func (t *Task) noteNode(call taskwire.NodeCall) {
	d := taskwire.Delegation{
		Kind: taskwire.ToNode, Agent: printable.Clip(call.Node, maxNodeTextBytes), TaskID: t.ID(), Calls: 1,
		Service: printable.Clip(call.Service, maxNodeTextBytes), State: stateFor(call.Reason), Reason: printable.Clip(call.Reason, maxReasonBytes),
	}
	t.note(func() {
		hub := t.record.ledger.hubEntry(call.Hub, "")
		if hub == nil { // The ledger was full.
			t.record.ledger.cut = true
			return
		}
		switch i := slices.IndexFunc(hub.Delegations, func(o taskwire.Delegation) bool {
			return o.Agent == d.Agent && o.Service == d.Service && o.Reason == d.Reason
		}); {
		case i >= 0:
			hub.Delegations[i].Calls++
		case len(hub.Delegations) < taskwire.MaxDelegations:
			hub.Delegations = append(hub.Delegations, d)
		default:
			hub.Cut = true
		}
	})
}
