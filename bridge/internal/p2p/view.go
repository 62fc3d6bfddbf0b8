package p2p

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/versioned"
)

const viewFormat = 1

// keptView is the view file. A change that an older reader would misread needs a new format.
type keptView struct {
	Format   int    `json:"format"`
	Hub      string `json:"hub"`
	Snapshot []byte `json:"snapshot"` // As the hub signed it.
	// EarlyBans came by gossip. Each holds until a snapshot of its version does.
	EarlyBans map[string]int64 `json:"early_bans,omitzero"`
}

func (p *Peer) loadView() error {
	if p.config.ViewFile == "" {
		return nil
	}
	data, err := os.ReadFile(p.config.ViewFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err := versioned.CheckJSON(p.config.ViewFile, data, "format", viewFormat); err != nil {
		return fmt.Errorf("%w, or delete the file", err)
	}
	if err := p.readView(data); err != nil {
		return fmt.Errorf("%s cannot be used: %w; delete it, and the node fetches it from the hub again", p.config.ViewFile, err)
	}
	return p.verifier.SetView(p.view())
}

func (p *Peer) readView(data []byte) (err error) {
	if err := strictjson.Unmarshal(data, &p.kept); err != nil {
		return err
	}
	if p.kept.Format != viewFormat {
		return errors.New("it has no format version")
	}
	if p.hub.ID, err = ParseID(p.kept.Hub); err != nil {
		return err
	}
	if p.hubKey, err = keyOf(p.hub.ID); err != nil {
		return err
	}
	p.snapshot, err = wire.OpenSnapshot(p.kept.Snapshot, p.hubKey)
	return err
}

func (p *Peer) view() policy.View {
	view := p.snapshot.View()
	view.Banned = slices.AppendSeq(view.Banned, maps.Keys(p.kept.EarlyBans))
	view.Token, view.Attenuation = p.token, p.config.Attenuation
	return view
}

// apply puts the peer's state in force. It is called with the lock.
func (p *Peer) apply() {
	view := p.view()
	_ = p.verifier.SetView(view) // OpenSnapshot has checked the keys.
	p.link.oldKey = false
	if len(view.Keys) > 0 && p.token != nil {
		newest, _ := policy.NewVerifier(policy.View{Keys: view.Keys[:1]}, p.config.Now) // As above.
		_, err := newest.Authenticate(context.Background(), p.token, p.ID())
		p.link.oldKey = errors.Is(err, policy.ErrUnknownKey)
	}
	p.changed.Wake()
	p.group.Go(func(context.Context) { p.Host.DropBanned() })
}

// save follows apply, so that a slow or full disk does not delay a ban. It needs
// the lock, and goes on trying after a failure.
func (p *Peer) save() {
	if p.config.ViewFile == "" {
		return
	}
	err := p.writeView()
	if err == nil {
		return
	}
	// Without the file the node cannot start until it has heard from the hub.
	if stale := os.Remove(p.config.ViewFile); !errors.Is(stale, fs.ErrNotExist) {
		err = errors.Join(err, stale)
	}
	p.config.Logger.Error("could not save bans and revocations, so the next start needs the hub", zap.Error(err))
	if !p.resaving {
		p.resaving = p.group.Go(p.saveAgain)
	}
}

func (p *Peer) saveAgain(ctx context.Context) {
	for failing := true; failing && routines.Sleep(ctx, lastRetry); {
		p.mu.Lock()
		failing = p.writeView() != nil
		p.resaving = failing
		p.mu.Unlock()
	}
}

func (p *Peer) writeView() error {
	p.kept.Format, p.kept.Hub = viewFormat, p.hub.ID.String()
	data, err := strictjson.Marshal(p.kept)
	if err != nil {
		return err
	}
	return statefile.Write(p.config.ViewFile, data)
}

// take puts a snapshot in force, unless it would undo a later one.
func (p *Peer) take(sealed []byte) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	next, err := wire.OpenSnapshot(sealed, p.hubKey)
	switch {
	case err != nil:
		return err
	case next.Version < p.snapshot.Version:
		return fmt.Errorf("the hub's snapshot has version %d, and %d is already in force: check the hub's clock, and restart it", next.Version, p.snapshot.Version)
	case next.Version > p.snapshot.Version:
		maps.DeleteFunc(p.kept.EarlyBans, func(_ string, version int64) bool { return version <= next.Version })
		p.snapshot, p.kept.Snapshot = next, sealed
		p.apply()
		p.save()
	}
	return nil
}
