package hub

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/internal/diskfull"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/registry"
)

// published is a state that is on disk and in force.
type published struct {
	state
	key    ed25519.PrivateKey
	sealed []byte
}

// commit gives a state the next version, and puts it in force once it is durable.
func (h *Hub) commit(s state) error {
	s.Version = max(s.Version+1, h.config.Now().UnixMilli())
	snapshot := s.snapshot()
	sealed, err := snapshot.Seal(ed25519.NewKeyFromSeed(s.Identity))
	if err != nil {
		return err
	}
	if err := h.store.save(s); err != nil {
		return fmt.Errorf("write the keys database: %w", diskfull.Explain(err))
	}
	if err := h.verifier.SetView(snapshot.View()); err != nil {
		return err
	}
	h.current.Store(&published{s, ed25519.NewKeyFromSeed(s.Seed), sealed})
	h.changed.Wake()
	return nil
}

// change commits what edit does, if it reports a change, and announces it.
func (h *Hub) change(edit func(*state) bool) error {
	h.changing.Lock()
	defer h.changing.Unlock()
	before := h.current.Load()
	next := before.state
	if !edit(&next) {
		return nil
	}
	if err := h.commit(next); err != nil {
		return err
	}
	after := h.current.Load()
	var events []wire.Event
	if !after.key.Equal(before.key) {
		events = append(events, wire.Event{Type: wire.EventKeyRotation, NewKey: publicOf(after.Seed)})
	}
	already := before.bannedPeers()
	for id := range after.bannedPeers() {
		if !already[id] && h.verifier.Banned(id) {
			events = append(events, wire.Event{Type: wire.EventBan, Peer: id})
		}
	}
	for _, event := range events {
		event.Millis = after.Version
		event.Sign(before.key) // Nodes do not have a new key yet.
		if err := h.events.Publish(h.group.Context(), wire.Marshal(&event)); err != nil {
			h.log.Warn("could not gossip a change; nodes that follow the hub have it", zap.Error(err))
		}
	}
	h.group.Go(func(ctx context.Context) {
		if routines.Sleep(ctx, banGrace) {
			h.host.DropBanned()
		}
	})
	return nil
}

func (s *state) bannedPeers() map[string]bool {
	banned := map[string]bool{}
	for _, id := range s.Bans {
		banned[id] = true
	}
	for _, r := range s.Revocations {
		if r.Kind == registry.RevokedPeer {
			banned[r.Name] = true
		}
	}
	return banned
}

// Ban cuts a peer off from the hub and every node, until [Hub.Unban].
func (h *Hub) Ban(peerID string) error { return h.setBanned(peerID, true) }

// Unban lifts a [Hub.Ban]. It leaves a revocation of the peer in force.
func (h *Hub) Unban(peerID string) error { return h.setBanned(peerID, false) }

func (h *Hub) setBanned(peerID string, banned bool) error {
	id, err := h.bannable(peerID)
	if err != nil {
		return err
	}
	return h.change(func(s *state) bool {
		i, was := slices.BinarySearch(s.Bans, id)
		if banned && !was {
			s.Bans = slices.Insert(slices.Clone(s.Bans), i, id)
		} else if was && !banned {
			s.Bans = slices.Delete(slices.Clone(s.Bans), i, i+1)
		}
		return banned != was
	})
}

// bannable returns an id in the spelling that nodes compare. A ban of the hub
// could never be lifted, since no node would listen to it again.
func (h *Hub) bannable(peerID string) (string, error) {
	id, err := p2p.ParseID(peerID)
	if err == nil && id == h.host.ID() {
		err = fmt.Errorf("%s is the hub itself, which cannot be banned", id)
	}
	return id.String(), err
}

// SetRevocations replaces the mesh's revocations, and passes them on to every
// node. An entry for a peer is a ban. The list is kept across restarts, so give
// only one that is known to be whole. Giving the same list again changes nothing.
func (h *Hub) SetRevocations(list []registry.Revocation) error {
	kept := make([]registry.Revocation, 0, len(list))
	for _, r := range list {
		if r.Kind == registry.RevokedPeer {
			var err error
			if r.Name, err = h.bannable(r.Name); err != nil {
				h.log.Warn("a revoked peer is passed over", zap.Error(err))
				continue
			}
		}
		kept = append(kept, r)
	}
	return h.change(func(s *state) bool {
		kept = append(kept, s.endedTurns(h.config.Now())...)
		slices.SortFunc(kept, compareRevocations)
		kept = slices.CompactFunc(kept, func(a, b registry.Revocation) bool { return compareRevocations(a, b) == 0 })
		same := slices.CompareFunc(s.Revocations, kept, compareRevocations) == 0
		s.Revocations = kept
		return !same
	})
}

func compareRevocations(a, b registry.Revocation) int {
	return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Name, b.Name), cmp.Compare(a.IdP, b.IdP), a.At.Compare(b.At), a.Until.Compare(b.Until))
}

// Rotate replaces the signing key. The old one stays trusted for the overlap,
// in which nodes renew their tokens.
func (h *Hub) Rotate() error {
	return h.change(func(s *state) bool {
		s.rotate(newSeed(), h.config.Now(), h.config.Overlap)
		return true
	})
}

func (h *Hub) rotateWhenDue(ctx context.Context) {
	for wait := time.Duration(0); routines.Sleep(ctx, min(wait, rotationRetry)); {
		if wait = h.current.Load().Rotated.Add(h.config.RotateEvery).Sub(h.config.Now()); wait > 0 {
			continue
		}
		if err := h.Rotate(); err != nil {
			h.log.Error("could not rotate the signing key", zap.Error(err))
			wait = rotationRetry
		} else {
			h.log.Info("rotated the signing key")
		}
	}
}
