package hub

import (
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/internal/diskfull"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/versioned"
	"github.com/trustmesh/trustmesh/registry"
)

// The database has one bucket, with its format and the state as JSON. A change
// that an older hub would misread, or lose by rewriting, needs a new format.
const (
	storeFormat = 1
	bucketName  = "trustmesh-hub"
	formatKey   = "format"
	stateKey    = "state"
)

// state is all that a hub keeps. Its slices are replaced, never changed.
type state struct {
	// Identity is the seed behind the hub's peer id.
	Identity []byte `json:"identity"`
	Version  int64  `json:"version"`
	// Seed is that of the key that signs, which it has done since Rotated.
	Seed    []byte    `json:"seed"`
	Rotated time.Time `json:"rotated"`
	// Retired keys are public only.
	Retired []wire.RootKey `json:"retired"`
	// Given holds the public half of every Config.Key so far, so that a restart
	// does not bring back a key that has been rotated out.
	Given       [][]byte              `json:"given"`
	Bans        []string              `json:"bans"`
	Revocations []registry.Revocation `json:"revocations"`
}

func newSeed() []byte {
	seed := make([]byte, ed25519.SeedSize)
	_, _ = rand.Read(seed) // It cannot fail.
	return seed
}

func publicOf(seed []byte) ed25519.PublicKey {
	return ed25519.PublicKey(ed25519.NewKeyFromSeed(seed)[ed25519.SeedSize:])
}

func (s *state) rotate(seed []byte, now time.Time, overlap time.Duration) {
	retired := slices.Clone(s.Retired)
	if s.Seed != nil {
		retired = slices.Insert(retired, 0, wire.RootKey{Public: publicOf(s.Seed), Until: now.Add(overlap)})
	}
	s.Retired = slices.DeleteFunc(retired, func(key wire.RootKey) bool { return !now.Before(key.Until) })
	s.Seed, s.Rotated = seed, now
}

func (s *state) snapshot() wire.Snapshot {
	keys := append([]wire.RootKey{{Public: publicOf(s.Seed)}}, s.Retired...)
	return wire.Snapshot{Version: s.Version, Keys: keys, Bans: s.Bans, Revocations: s.Revocations}
}

type store struct{ *bbolt.DB }

func openStore(path string) (store, state, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return store{}, state{}, err
	}
	_, before := os.Lstat(path)
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockWait})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return store{}, state{}, fmt.Errorf("%s is in use: stop the other hub, or name another file", path)
	} else if err != nil {
		if diskfull.Is(err) && errors.Is(before, fs.ErrNotExist) {
			_ = os.Remove(path) // It holds no key yet, and bbolt could never open what it left half made.
		}
		return store{}, state{}, fmt.Errorf("open the keys database %s: %w", path, diskfull.Explain(err))
	}
	var s state
	if err := db.View(func(tx *bbolt.Tx) error { return readState(tx, &s) }); err != nil {
		return store{}, state{}, errors.Join(fmt.Errorf("%s cannot be used: %w", path, err), db.Close())
	}
	return store{db}, s, nil
}

func readState(tx *bbolt.Tx, s *state) error {
	bucket := tx.Bucket([]byte(bucketName))
	if bucket == nil {
		s.Identity = newSeed()
		return tx.ForEach(func([]byte, *bbolt.Bucket) error {
			return errors.New("another program wrote it: name a new file, and give the old signing key as the key")
		})
	}
	format, _ := strconv.ParseInt(string(bucket.Get([]byte(formatKey))), 10, 64) // What is no number is damaged.
	if err := versioned.Check("it", format, storeFormat); err != nil {
		return err
	}
	if format != storeFormat || strictjson.Unmarshal(bucket.Get([]byte(stateKey)), s) != nil || len(s.Identity) != ed25519.SeedSize || len(s.Seed) != ed25519.SeedSize {
		return errors.New("it is damaged: restore it from a backup")
	}
	return nil
}

func (db store) save(s state) error {
	data, err := strictjson.Marshal(s)
	if err != nil {
		return err
	}
	return db.Update(func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists([]byte(bucketName))
		if err != nil {
			return err
		}
		return errors.Join(bucket.Put([]byte(formatKey), []byte(strconv.Itoa(storeFormat))), bucket.Put([]byte(stateKey), data))
	})
}
