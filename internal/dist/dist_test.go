package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"io/fs"
	"strings"
	"testing"
	"time"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestArchivesHoldNothingOfTheBuilder(t *testing.T) {
	at, entries := time.Unix(1_700_000_000, 0).UTC(), []entry{{"folder/program", 0o755, []byte("code")}}

	compressed := must(gzip.NewReader(bytes.NewReader(must(packTar(entries, at)))))
	h := must(tar.NewReader(compressed).Next())
	if !compressed.ModTime.IsZero() || !h.ModTime.Equal(at) || h.Mode != 0o755 || h.Uid != 0 || h.Uname != "" || h.Name != "folder/program" {
		t.Errorf("the tar has %+v", h)
	}

	packed := must(packZip(entries, at))
	zipped := must(zip.NewReader(bytes.NewReader(packed), int64(len(packed))))
	if f := zipped.File[0]; !f.Modified.Equal(at) || f.Mode() != 0o755 || string(must(fs.ReadFile(zipped, "folder/program"))) != "code" {
		t.Errorf("the zip has %+v", f.FileHeader)
	}
}

func TestBadArgumentsAreRefusedBeforeAnyBuild(t *testing.T) {
	for _, c := range []struct{ version, platforms, want string }{
		{"", "linux/amd64", "VERSION="},
		{"v1 -X other=1", "linux/amd64", "VERSION="},
		{"../v1", "linux/amd64", "VERSION="},
		{"v1", "", "PLATFORMS="},
		{"v1", "linux/amd64 macos/arm64", `"macos/arm64"`},
	} {
		if err := run(t.TempDir(), c.version, time.Time{}, strings.Fields(c.platforms)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
