package node

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/gofrs/flock"

	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/versioned"
)

// The state folder. Each JSON file states its format, and the key's prefix does
// the same. A change that an older node would misread needs a new format.
const (
	stateFormat = 1

	keyFile        = "peer-key"
	keyPrefix      = "tmpeer1_"
	credentialFile = "credential.json" //nolint:gosec // A file's name.
	loginFile      = "login.json"
	viewFile       = "view.json"
	apiTokenFile   = "api-token"
	lockFile       = "lock"
)

type folder string

func openFolder(dir string) (folder, error) {
	if dir == "" {
		return "", fmt.Errorf("%w: it needs a state folder", ErrConfig)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	info, err := os.Stat(dir)
	if err == nil && runtime.GOOS != "windows" && info.Mode().Perm()&0o002 != 0 {
		err = fmt.Errorf("%w: anyone may write to %s, and so replace the node's key: run chmod 700 on it, or name another folder", ErrConfig, dir)
	}
	return folder(dir), err
}

func (f folder) path(name string) string { return filepath.Join(string(f), name) }

// lock keeps two nodes from running under one peer id.
func (f folder) lock() (unlock func() error, err error) {
	lock := flock.New(f.path(lockFile))
	if held, err := lock.TryLock(); err != nil {
		return nil, err
	} else if !held {
		return nil, fmt.Errorf("another node runs from %s: stop it, or give each node its own folder", f)
	}
	return lock.Unlock, nil
}

func (f folder) key() (ed25519.PrivateKey, error) {
	secret, err := statefile.EnsureSecret(f.path(keyFile), keyPrefix)
	if err != nil {
		return nil, err
	}
	if !strings.HasPrefix(secret, keyPrefix) {
		var format int64
		_, _ = fmt.Sscanf(secret, "tmpeer%3d", &format) // What has no number is not ours.
		if err := versioned.Check(f.path(keyFile), format, stateFormat); err != nil {
			return nil, err
		}
		return nil, fmt.Errorf("%s is not a key that this trustmesh wrote: restore it, or delete it and join again", f.path(keyFile))
	}
	seed := sha256.Sum256([]byte(secret))
	return ed25519.NewKeyFromSeed(seed[:]), nil
}

// checkReplaceable keeps a file that a later release wrote from being written over.
func (f folder) checkReplaceable(name string) error {
	data, _ := os.ReadFile(f.path(name)) // What cannot be read is of no use to any release.
	return versioned.CheckJSON(f.path(name), data, "format", stateFormat)
}

type stored[T any] struct {
	Format int `json:"format"`
	Value  T   `json:"value"`
}

func write[T any](f folder, name string, value T) error {
	data, err := strictjson.Marshal(stored[T]{stateFormat, value})
	if err != nil {
		return err
	}
	return statefile.Write(f.path(name), data)
}

func read[T any](f folder, name string) (T, error) {
	var file stored[T]
	data, err := os.ReadFile(f.path(name))
	if err != nil {
		return file.Value, err
	}
	if err := versioned.CheckJSON(f.path(name), data, "format", stateFormat); err != nil {
		return file.Value, err
	}
	if strictjson.Unmarshal(data, &file) != nil || file.Format != stateFormat {
		return file.Value, fmt.Errorf("%s is damaged: delete it, and join again", f.path(name))
	}
	return file.Value, nil
}
