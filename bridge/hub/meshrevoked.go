package hub

import (
	"context"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/registry"
)

// revocationsPoll finds lifted entries, and repeats a change that could not be
// saved. A new entry is passed on at once.
const revocationsPoll = 250 * time.Millisecond

// followRevocations returns once the mesh's present list is in force.
func (h *Hub) followRevocations(group *routines.Group, mesh *registry.Registry) error {
	var passed int64 // 0 is also the version where there has been no list, which must not empty the hub's.
	pass := func() error {
		if mesh.RevocationsVersion() == passed {
			return nil
		}
		version, list := mesh.Revocations()
		if err := h.SetRevocations(list); err != nil {
			return fmt.Errorf("pass the mesh's revocations on to nodes: %w", err)
		}
		passed = version
		return nil
	}
	added := routines.NewSignal()
	remove := mesh.OnRevoked(func([]registry.Revocation) { added.Raise() })
	if err := pass(); err != nil {
		remove()
		return err
	}
	group.Go(func(ctx context.Context) {
		defer remove()
		for failing := false; ; {
			select {
			case <-ctx.Done():
				return
			case <-added:
			case <-time.After(revocationsPoll):
			}
			err := pass()
			if err != nil && !failing {
				h.log.Error("nodes lack the newest revocations; trying again", zap.Error(err))
			}
			failing = err != nil
		}
	})
	return nil
}
