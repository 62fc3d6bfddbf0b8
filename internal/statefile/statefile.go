// Package statefile writes files that only their owner can read, and that a
// crash leaves either whole or untouched.
package statefile

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/trustmesh/trustmesh/internal/textfile"
)

const maxSecretBytes = 4096

// Write replaces the file at path, creating its folder if need be.
func Write(path string, data []byte) error { return place(path, data, os.Rename) }

// Create is Write, except that it fails with fs.ErrExist if the file exists.
func Create(path string, data []byte) error { return place(path, data, os.Link) }

func place(path string, data []byte, move func(from, to string) error) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	tmp, err := os.CreateTemp(dir, ".tmp-*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(tmp.Name()) }()
	_, err = tmp.Write(data)
	if err = errors.Join(err, tmp.Sync(), tmp.Close()); err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	if err := move(tmp.Name(), path); err != nil {
		return err
	}
	return syncDir(dir)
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
