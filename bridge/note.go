package bridge

import (
	"errors"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// noting puts each node's verdict on a task's Biscuit in the tree of delegations.
func (c *Client) noting(task *agent.Task, s policy.Service) func(string, error) {
	return func(peer string, err error) {
		taskwire.NoteNodeCall(task.Context(), taskwire.NodeCall{Hub: c.hub, Node: peer, Service: s.String(), Reason: reasonFor(err)})
	}
}

func reasonFor(err error) string {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, p2p.ErrUntrusted):
		return taskwire.ReasonNodeUntrusted
	case errors.Is(err, policy.ErrDenied), errors.Is(err, policy.ErrUnauthenticated), errors.Is(err, policy.ErrUnknownKey):
		return taskwire.ReasonNodeRefused
	}
	return taskwire.ReasonNodeUnavailable
}
