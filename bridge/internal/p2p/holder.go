package p2p

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/registry"
)

// holder is a digest of what a renewal must leave alone: the peer, the user, the
// task and the actors. It covers the chain's sub-tasks too, since two sub-tasks of
// one task can reach the same agent with different scopes.
type holder [sha256.Size]byte

func holderOf(d *policy.Decision) holder {
	id := d.Identity()
	var tasks []string
	for _, dependency := range id.DependsOn {
		if dependency.Kind == registry.RevokedTask {
			tasks = append(tasks, dependency.Name)
		}
	}
	text := fmt.Appendf(nil, "%q %q %q %q %q %q", d.Peer(), id.Subject, id.Issuer, d.Task(), d.Actors(), tasks)
	return sha256.Sum256(text)
}

// mayReplace says why a token cannot follow the one that a call began with. A
// backend goes on believing what it was told of the first, so that must still hold.
func mayReplace(first, next *policy.Decision) error {
	was, is := first.Identity(), next.Identity()
	switch {
	case holderOf(first) != holderOf(next):
		return &policy.Refusal{Kind: policy.ErrDenied, Rule: "the new token is of another user, task or chain"}
	case was.Email != is.Email || !containsAll(is.Groups, was.Groups) || !containsAll(is.Roles, was.Roles):
		const rule = "the new token lacks the email, a group or a role that the call began with: make a new call"
		return &policy.Refusal{Kind: policy.ErrDenied, Rule: rule}
	}
	return nil
}

func containsAll(have, want []string) bool {
	sorted := slices.Sorted(slices.Values(have))
	for _, name := range want {
		if _, found := slices.BinarySearch(sorted, name); !found {
			return false
		}
	}
	return true
}
