// Package statefile writes files that only their owner can read, and that a
// crash leaves either whole or untouched.
package statefile

import (
	"cmp"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/trustmesh/trustmesh/internal/diskfull"
	"github.com/trustmesh/trustmesh/internal/textfile"
)

const maxSecretBytes = 4096

// Write replaces the file at path, creating its folder if need be.
func Write(path string, data []byte) error { return WriteAll(map[string][]byte{path: data}) }

// WriteAll is Write for files that belong together, by path. None is replaced
// until there has been room for all.
func WriteAll(files map[string][]byte) error { return place(files, os.Rename) }

// Create is Write, except that it fails with fs.ErrExist if the file exists.
func Create(path string, data []byte) error { return place(map[string][]byte{path: data}, os.Link) }

func place(files map[string][]byte, move func(from, to string) error) error {
	staged := map[string]string{}
	defer func() {
		for _, tmp := range staged {
			_ = os.Remove(tmp)
		}
	}()
	for path, data := range files {
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return diskfull.Explain(err)
		}
		tmp, err := os.CreateTemp(filepath.Dir(path), ".tmp-*")
		if err == nil {
			staged[path] = tmp.Name()
			_, err = tmp.Write(data)
			err = cmp.Or(err, tmp.Sync(), tmp.Close())
		}
		if err != nil {
			return failure(path, err)
		}
	}
	for path, tmp := range staged {
		if err := move(tmp, path); err != nil {
			return failure(path, err)
		}
		if err := syncDir(filepath.Dir(path)); err != nil {
			return diskfull.Explain(err)
		}
	}
	return nil
}

// failure leaves out the temporary name, so that a lasting fault always reads the same.
func failure(path string, err error) error {
	return diskfull.Explain(&fs.PathError{Op: "write", Path: path, Err: cmp.Or(errors.Unwrap(err), err)})
}

func syncDir(dir string) error {
	if runtime.GOOS == "windows" { // It cannot sync a folder.
		return nil
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// ReadSecret reads a one-line secret.
func ReadSecret(path string) (string, error) {
	text, err := textfile.Read(path, maxSecretBytes)
	if err != nil {
		return "", err
	}
	if text = strings.TrimSpace(text); text == "" {
		return "", fmt.Errorf("%s is empty: put the secret in it, or delete it to have a new one made", path)
	}
	return text, nil
}

// EnsureSecret reads the secret at path, first creating one of 256 random bits
// if there is none. Processes that race to create it all get the same one.
func EnsureSecret(path, prefix string) (string, error) {
	secret, err := ReadSecret(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return secret, err
	}
	random := make([]byte, 32)
	rand.Read(random)
	err = Create(path, []byte(prefix+base64.RawURLEncoding.EncodeToString(random)+"\n"))
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	return ReadSecret(path)
}
