package hub

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/task/notice"
	"github.com/trustmesh/trustmesh/registry"
)

// turnPrefix starts the token id that a Biscuit depends on for each turn of its
// chain. The hub revokes that id at its nodes when the turn ends, so nodes need
// to know nothing of turns.
const turnPrefix = "turn:"

// turnToken names a turn. signer is empty for a gateway's.
func turnToken(signer, turn string) string {
	return turnPrefix + jws.Digest([]byte(signer + "/" + turn))[:22]
}

func turnTokens(links []identity.Link) (names []string) {
	for i, link := range links {
		if i == 0 {
			link.Signer = ""
		}
		if link.Turn != "" {
			names = append(names, turnToken(link.Signer, link.Turn))
		}
	}
	return names
}

func isEndedTurn(r registry.Revocation) bool {
	return r.Kind == registry.RevokedToken && strings.HasPrefix(r.Name, turnPrefix)
}

// turns holds those that have Biscuits out. Nodes hear of no other's end.
type turns struct {
	hub     *Hub
	changed routines.Signal

	mu     sync.Mutex
	minted map[string]time.Time // until when
	swept  time.Time
	ended  []registry.Revocation // that nodes have yet to get
}

func newTurns(h *Hub) *turns {
	return &turns{hub: h, changed: routines.NewSignal(), minted: map[string]time.Time{}}
}

// track must come before the Biscuit is minted. It reports false if there is no room.
func (t *turns) track(names []string, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now.Sub(t.swept).Abs() > turnSweepInterval {
		t.swept = now
		maps.DeleteFunc(t.minted, func(_ string, until time.Time) bool { return until.Before(now) })
	}
	if len(t.minted)+len(names) > maxMintedTurns {
		return false
	}
	for _, name := range names {
		t.minted[name] = now.Add(policy.MaxTaskLifetime + turnMargin)
	}
	return true
}

func (t *turns) end(all []notice.Ended) {
	now := t.hub.config.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, ended := range all {
		name := turnToken(ended.Signer, ended.Turn)
		if until, out := t.minted[name]; out {
			delete(t.minted, name)
			t.ended = append(t.ended, registry.Revocation{Kind: registry.RevokedToken, Name: name, At: now.UTC(), Until: until.UTC()})
			t.changed.Raise()
		}
	}
}

// tellNodes puts ended turns into the snapshot, many in one change.
func (t *turns) tellNodes(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.changed:
		}
		t.mu.Lock()
		ended := t.ended
		t.ended = nil
		t.mu.Unlock()
		if err := t.hub.addEndedTurns(ended); err != nil {
			t.hub.log.Error("could not tell nodes that some turns have ended, so their Biscuits last until they expire", zap.Error(err))
		}
		routines.Sleep(ctx, endedTurnsPause)
	}
}

// addEndedTurns keeps the newest, as far as there is room.
func (h *Hub) addEndedTurns(added []registry.Revocation) error {
	return h.change(func(s *state) bool {
		ended := append(s.endedTurns(h.config.Now()), added...)
		slices.SortStableFunc(ended, func(a, b registry.Revocation) int { return a.At.Compare(b.At) })
		ended = ended[max(0, len(ended)-maxEndedTurns):]
		s.Revocations = append(slices.DeleteFunc(slices.Clone(s.Revocations), isEndedTurn), ended...)
		slices.SortFunc(s.Revocations, compareRevocations)
		return len(added) > 0
	})
}

// endedTurns returns a copy of those whose Biscuits may still be valid.
func (s *state) endedTurns(now time.Time) []registry.Revocation {
	return slices.DeleteFunc(slices.Clone(s.Revocations), func(r registry.Revocation) bool {
		return !isEndedTurn(r) || r.Until.Before(now)
	})
}
