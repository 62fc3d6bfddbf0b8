package statefile_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/trustmesh/trustmesh/internal/statefile"
)

func TestWriteReplacesAndCreateDoesNot(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b")
	path := filepath.Join(dir, "file")
	if err := errors.Join(statefile.Create(path, []byte("first")), statefile.Write(path, []byte("second"))); err != nil {
		t.Fatal(err)
	}
	if err := statefile.Create(path, []byte("third")); !errors.Is(err, fs.ErrExist) {
		t.Errorf("Create over a file: %v", err)
	}
	if got, err := os.ReadFile(path); string(got) != "second" {
		t.Errorf("got %q, %v", got, err)
	}
	if entries, err := os.ReadDir(dir); len(entries) != 1 {
		t.Errorf("the folder holds %v, %v", entries, err)
	}
	for _, name := range []string{path, dir, filepath.Dir(dir)} {
		if info, err := os.Stat(name); err != nil || info.Mode()&0o077 != 0 && runtime.GOOS != "windows" {
			t.Errorf("%s is open to others, or: %v", name, err)
		}
	}
}

func TestRacersGetOneSecret(t *testing.T) {
	path, secrets := filepath.Join(t.TempDir(), "web", "password"), make([]string, 8)
	var racers sync.WaitGroup
	for i := range secrets {
		racers.Go(func() {
			var err error
			if secrets[i], err = statefile.EnsureSecret(path, "tm_"); err != nil {
				t.Error(err)
			}
		})
	}
	racers.Wait()
	if len(slices.Compact(secrets)) != 1 || !strings.HasPrefix(secrets[0], "tm_") || len(secrets[0]) != len("tm_")+43 {
		t.Errorf("got %q", secrets)
	}
	if other, err := statefile.EnsureSecret(path+"2", "tm_"); err != nil || other == secrets[0] {
		t.Errorf("a second secret is %q, %v", other, err)
	}
}

func TestSecretsThatPeopleWrote(t *testing.T) {
	for _, c := range []struct{ file, secret, reason string }{
		{"\uFEFFhunter2 \r\n", "hunter2", "<nil>"},
		{" \n", "", "is empty"},
		{strings.Repeat("x", 4097), "", "limit of 4096 bytes"},
	} {
		path := filepath.Join(t.TempDir(), "password")
		if err := statefile.Write(path, []byte(c.file)); err != nil {
			t.Fatal(err)
		}
		if got, err := statefile.EnsureSecret(path, ""); got != c.secret || !strings.Contains(fmt.Sprint(err), c.reason) {
			t.Errorf("%.20q: got %q, %v", c.file, got, err)
		}
	}
}
