package trustcard

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/trustmesh/trustmesh/internal/diskfull"
	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/textfile"
)

const keyFileVersion = 1

// keyFile is keys.json. Private keys are raw P-256 scalars and public keys are
// uncompressed points, in base64. Any change that an older reader would misread
// or drop on its next write needs a new version, and a migration from this one.
type keyFile struct {
	Version int         `json:"version"`
	Current []byte      `json:"current"`
	Since   time.Time   `json:"since"`
	Next    []byte      `json:"next,omitempty"`
	Retired []storedKey `json:"retired,omitempty"`
}

type storedKey struct {
	Public []byte    `json:"public"`
	Until  time.Time `json:"until"`
}

// OpenKeyRing returns the ring kept in dir, creating it on first use. Replicas
// on one machine may share the folder.
func OpenKeyRing(dir string) (*KeyRing, error) {
	store := &fileStore{path: filepath.Join(dir, "keys.json")}
	state, err := store.read()
	if errors.Is(err, fs.ErrNotExist) {
		if err = store.create(); err == nil || errors.Is(err, fs.ErrExist) {
			state, err = store.read()
		}
	}
	if err != nil {
		return nil, err
	}
	return newRing(store, state), nil
}

// fileStore relies on its ring's mutex.
type fileStore struct {
	memoryStore
	path     string
	lastText string
	last     ringState
}

func (f *fileStore) create() error {
	key, err := generateKey()
	if err != nil {
		return err
	}
	return f.write(ringState{current: key, since: time.Now()}, statefile.Create)
}

func (f *fileStore) load(ringState) (ringState, error) { return f.read() }

func (f *fileStore) update(_ ringState, change func(*ringState) error) (ringState, error) {
	lock := flock.New(f.path+".lock", flock.SetPermissions(0o600))
	if err := lock.Lock(); err != nil {
		return ringState{}, fmt.Errorf("lock %s: %w", f.path, diskfull.Explain(err))
	}
	defer func() { _ = lock.Unlock() }() // The lock also ends with the process.
	state, err := f.read()
	if err == nil {
		err = change(&state)
	}
	if err == nil {
		err = f.write(state, statefile.Write)
	}
	return state, err
}

func (f *fileStore) write(s ringState, place func(string, []byte) error) error {
	file := keyFile{Version: keyFileVersion, Since: s.since.UTC()}
	var err, nextErr error
	file.Current, err = s.current.private.Bytes()
	if s.next != nil {
		file.Next, nextErr = s.next.private.Bytes()
	}
	for _, old := range s.retired {
		public, publicErr := old.key.key.Bytes()
		file.Retired, err = append(file.Retired, storedKey{public, old.until.UTC()}), cmp.Or(err, publicErr)
	}
	text, marshalErr := strictjson.Marshal(file)
	if err := cmp.Or(err, nextErr, marshalErr); err != nil {
		return err
	}
	return place(f.path, append(text, '\n'))
}

func (f *fileStore) read() (ringState, error) {
	text, err := textfile.Read(f.path, maxKeyFile)
	if err != nil {
		return ringState{}, err
	}
	if text != "" && text == f.lastText {
		return f.last, nil
	}
	var head struct {
		Version int `json:"version"`
	}
	if strictjson.Unmarshal([]byte(text), &head) == nil && head.Version > keyFileVersion {
		return ringState{}, fmt.Errorf("%s has format version %d, and this trustmesh reads up to %d: upgrade trustmesh",
			f.path, head.Version, keyFileVersion)
	}
	state, err := parseKeyFile(text)
	if err != nil {
		return ringState{}, &os.PathError{Op: "read", Path: f.path,
			Err: fmt.Errorf("%w: restore it from a backup, or move it away to start with a new key", err)}
	}
	f.lastText, f.last = text, state
	return state, nil
}

func parseKeyFile(text string) (s ringState, err error) {
	var file keyFile
	if err := strictjson.Unmarshal([]byte(text), &file); err != nil {
		return s, err
	}
	if file.Version != keyFileVersion {
		return s, errors.New("it has no format version")
	}
	s.since = file.Since
	if s.current, err = parsePrivate(file.Current); err != nil {
		return s, err
	}
	if file.Next != nil {
		next, err := parsePrivate(file.Next)
		if err != nil {
			return s, err
		}
		s.next = &next
	}
	for _, old := range file.Retired {
		public, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), old.Public)
		if err != nil {
			return s, err
		}
		key, err := ownPublicKey(public)
		if err != nil {
			return s, err
		}
		s.retired = append(s.retired, retiredKey{key, old.Until})
	}
	return s, nil
}

func parsePrivate(scalar []byte) (SigningKey, error) {
	private, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar)
	if err != nil {
		return SigningKey{}, err
	}
	return newSigningKey(private)
}
