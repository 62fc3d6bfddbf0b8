package wire

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
)

const (
	// Heartbeat is the longest that a hub leaves a snapshot stream silent.
	Heartbeat = 15 * time.Second

	// The hub's libp2p key signs other things too.
	snapshotPurpose = "trustmesh.snapshot.v1\x00"
)

// Snapshot is all that a node needs from the hub to decide offline. It may gain
// fields that an older node can safely skip; any other change needs a new protocol.
type Snapshot struct {
	// Version only grows. It is the time of the last change in Unix milliseconds,
	// so a hub that is restored from a backup still moves forward.
	Version int64 `json:"version"`
	// Keys starts with the one that signs now.
	Keys        []RootKey             `json:"keys"`
	Bans        []string              `json:"bans"`
	Revocations []registry.Revocation `json:"revocations"`
}

// RootKey is a key that signs Biscuits.
type RootKey struct {
	Public []byte `json:"public"`
	// Until ends the overlap of a replaced key.
	Until time.Time `json:"until,omitzero"`
}

type signedSnapshot struct{ body, signature []byte }

func (m *signedSnapshot) fields() []field { return []field{{bytes: &m.body}, {bytes: &m.signature}} }

// Seal signs with the key behind the hub's peer id. That key never rotates, so a
// node can check a snapshot however long it has slept.
func (s Snapshot) Seal(hub ed25519.PrivateKey) ([]byte, error) {
	body, err := strictjson.Marshal(s)
	if err != nil {
		return nil, err
	}
	sealed := Marshal(&signedSnapshot{body, ed25519.Sign(hub, slices.Concat([]byte(snapshotPurpose), body))})
	if len(sealed) > MaxSnapshotBytes {
		return nil, fmt.Errorf("the snapshot would have %d bytes, and the limit is %d: lift bans or revocations", len(sealed), MaxSnapshotBytes)
	}
	return sealed, nil
}

// OpenSnapshot checks and reads what [Snapshot.Seal] wrote.
func OpenSnapshot(sealed []byte, hub ed25519.PublicKey) (s Snapshot, err error) {
	var signed signedSnapshot
	if err := Unmarshal(sealed, &signed); err != nil {
		return s, err
	}
	if len(hub) != ed25519.PublicKeySize || !ed25519.Verify(hub, slices.Concat([]byte(snapshotPurpose), signed.body), signed.signature) {
		return s, errors.New("the snapshot is not signed by this mesh's hub")
	}
	if err := strictjson.Unmarshal(signed.body, &s); err != nil {
		return Snapshot{}, err
	}
	if len(s.Keys) == 0 || slices.ContainsFunc(s.Keys, func(k RootKey) bool { return len(k.Public) != ed25519.PublicKeySize }) {
		return Snapshot{}, errors.New("the snapshot's keys are missing or not Ed25519 keys")
	}
	return s, nil
}

// View returns the hub's part of a verifier's view.
func (s Snapshot) View() policy.View {
	view := policy.View{Banned: slices.Clip(s.Bans), Revocations: s.Revocations}
	for _, key := range s.Keys {
		view.Keys, view.KeysUntil = append(view.Keys, key.Public), append(view.KeysUntil, key.Until)
	}
	return view
}
