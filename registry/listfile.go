package registry

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const listFormat = 1

// listFile may gain fields. A change that an older reader must not skip raises Format.
type listFile struct {
	Format      int             `json:"format"`
	Namespace   string          `json:"namespace"`
	IAM         string          `json:"iam"`
	Version     int64           `json:"version"`
	Heard       time.Time       `json:"heard"`
	Revocations json.RawMessage `json:"revocations"`
}

// loadList sets a damaged file aside rather than fail. The file is only a copy,
// and a list is still required, so nothing is served until a fresh one has come.
func (r *Registry) loadList() error {
	path := r.cfg.RevocationsFile
	data, err := os.ReadFile(path)
	if path == "" || errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("read the stored revocation list: %w", err)
	}
	var head struct {
		Format int `json:"format"`
	}
	if strictjson.Unmarshal(data, &head) == nil && head.Format > listFormat {
		return fmt.Errorf("%s has format %d, and this trustmesh reads up to %d: upgrade trustmesh, or delete the file", path, head.Format, listFormat)
	}
	r.revoked.expected = true
	stored, err := r.parseList(data)
	if err != nil {
		r.cfg.Logger.Warn("ignoring the stored revocation list; a fresh one will replace it", zap.String("file", path), zap.Error(err))
		return nil
	}
	r.revoked.list.Store(stored)
	return nil
}

func (r *Registry) parseList(data []byte) (*list, error) {
	var file listFile
	if err := strictjson.Unmarshal(data, &file); err != nil {
		return nil, err
	}
	entries, err := readEntries(file.Revocations)
	now := r.cfg.Now()
	switch {
	case err != nil:
		return nil, err
	case file.Format != listFormat || file.Version <= 0 || file.IAM == "" || file.Revocations == nil:
		return nil, errors.New("it needs format, iam, version and revocations")
	case file.Namespace != r.cfg.Namespace.String() || r.cfg.IAM != "" && file.IAM != r.cfg.IAM:
		return nil, fmt.Errorf("it is from %.70q in %.70q", file.IAM, file.Namespace)
	case file.Heard.After(now): // The clock went back, so its age is unknown.
		file.Heard = time.Time{}
	}
	return (&list{issuer: file.IAM, version: file.Version, heard: file.Heard}).with(entries, nil, now), nil
}

// keepSaved writes the list off the path of its delivery, at most once a second.
func (r *Registry) keepSaved(ctx context.Context, saved *list) {
	for running, failing := true, false; running; {
		select {
		case <-r.revoked.save:
		case <-ctx.Done():
			running = false
		}
		held := r.revoked.list.Load()
		minor := held.version == saved.version && held.size() == saved.size() && held.heard.Sub(saved.heard) < r.cfg.RevocationsMaxAge/8
		if held == saved || held.version == 0 || minor && running {
			continue
		}
		err := r.saveList(held)
		if err != nil && !failing {
			r.cfg.Logger.Error("could not store the revocation list; trying again", zap.Error(err))
		}
		if failing = err != nil; failing {
			r.revoked.save.Raise()
		} else {
			saved = held
		}
		routines.Sleep(ctx, askCooldown)
	}
}

func (r *Registry) saveList(held *list) error {
	entries, err := strictjson.Marshal(slices.AppendSeq([]Revocation{}, maps.Values(held.live(r.cfg.Now()))))
	if err != nil {
		return err
	}
	data, err := strictjson.Marshal(listFile{listFormat, r.cfg.Namespace.String(), held.issuer, held.version, held.heard.UTC(), entries})
	if err != nil {
		return err
	}
	return statefile.Write(r.cfg.RevocationsFile, data)
}
