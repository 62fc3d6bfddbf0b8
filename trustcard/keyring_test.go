package trustcard_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/trustcard"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// writePEM puts the key at path or, if that is empty, in a new file.
func writePEM(t *testing.T, path string, key *ecdsa.PrivateKey) string {
	t.Helper()
	if path == "" {
		path = filepath.Join(t.TempDir(), "key.pem")
	}
	check(t, statefile.Write(path, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: brokertest.Must(x509.MarshalPKCS8PrivateKey(key))})))
	return path
}

// fixture holds the keys numbered 2 (current), 3 (next) and 1 (retired).
func fixture() string { return string(brokertest.Must(os.ReadFile("testdata/v1/keys.json"))) }

func folderWith(t *testing.T, keyFile string) string {
	t.Helper()
	dir := t.TempDir()
	check(t, statefile.Write(filepath.Join(dir, "keys.json"), []byte(keyFile)))
	return dir
}

func TestPersistentRing(t *testing.T) {
	t.Parallel()
	dir, now := filepath.Join(t.TempDir(), "web"), time.Now()
	ring := brokertest.Must(trustcard.OpenKeyRing(dir))
	first, second := ring.Current().ID(), brokertest.Must(ring.Rotate(now))
	check(t, ring.Promote(now, time.Hour))
	third := brokertest.Must(ring.Rotate(now))

	reopened := brokertest.Must(trustcard.OpenKeyRing(dir))
	if got := kids(reopened.PublicKeys(now)); !slices.Equal(got, []string{second, third, first}) || reopened.Current().ID() != second {
		t.Errorf("reopened with %v", got)
	}
	if got := kids(reopened.PublicKeys(now.Add(time.Hour))); slices.Contains(got, first) {
		t.Error("the retired key outlived its time")
	}
	check(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if mode := brokertest.Must(os.Stat(path)).Mode(); mode&0o077 != 0 && runtime.GOOS != "windows" {
			t.Errorf("%s has the mode %s", path, mode)
		}
		return err
	}))
}

func TestRacingRingsAgree(t *testing.T) {
	t.Parallel()
	dir, seen := t.TempDir(), make([]string, 8)
	var replicas sync.WaitGroup
	for i := range seen {
		replicas.Go(func() {
			ring := brokertest.Must(trustcard.OpenKeyRing(dir))
			seen[i] = ring.Current().ID() + " " + brokertest.Must(ring.Rotate(time.Now()))
		})
	}
	replicas.Wait()
	if len(slices.Compact(seen)) != 1 {
		t.Errorf("current and next keys differ: %q", seen)
	}
}

func TestVersionOneAlwaysOpens(t *testing.T) {
	t.Parallel()
	ring := brokertest.Must(trustcard.OpenKeyRing(folderWith(t, fixture())))
	keys := ring.PublicKeys(time.Date(2026, 1, 2, 0, 0, 0, 0, time.UTC))
	if !slices.EqualFunc(keys, []int{2, 3, 1}, func(k trustcard.PublicKey, n int) bool { return k.ECDSA().Equal(numberedKey(n).Public()) }) {
		t.Fatalf("got %v", kids(keys))
	}
	if !keys[0].Verify("input", brokertest.Must(ring.Current().Sign("input"))) {
		t.Error("the current key does not sign")
	}
}

func TestUnreadableKeyFileIsLeftAlone(t *testing.T) {
	t.Parallel()
	const damaged = "restore it from a backup"
	for text, reason := range map[string]string{
		`{"version":2,"current":{}}`:     "format version 2, and this trustmesh reads up to 1: upgrade",
		"":                               damaged,
		"{}":                             "no format version",
		fixture()[:60]:                   damaged,
		`{"version":1}`:                  damaged,
		`{"version":1,"current":"AQID"}`: damaged,
		strings.Replace(fixture(), `"public":"BG`, `"public":"BH`, 1): damaged,
		strings.Replace(fixture(), `"next":"AAAA`, `"next":"`, 1):     damaged,
	} {
		dir := folderWith(t, text)
		path := filepath.Join(dir, "keys.json")
		_, err := trustcard.OpenKeyRing(dir)
		wantError(t, err, reason)
		wantError(t, err, path)
		if got := string(brokertest.Must(os.ReadFile(path))); got != text {
			t.Errorf("%q became %q", text, got)
		}
	}
}

func TestEphemeralRings(t *testing.T) {
	a, b := brokertest.Must(trustcard.EphemeralKeyRing()).Current(), brokertest.Must(trustcard.EphemeralKeyRing()).Current()
	if a.ID() == b.ID() {
		t.Error("two rings share a key")
	}
	if got := fmt.Sprintf("%+v", a); got != "signing key "+a.ID() {
		t.Errorf("a key prints as %s", got)
	}
	wantError(t, errorOf(trustcard.SigningKey{}.Sign("input")), "no signing key")
}

func TestPEMRing(t *testing.T) {
	t.Parallel()
	path := writePEM(t, "", numberedKey(7))
	ring := brokertest.Must(trustcard.PEMKeyRing(path))
	wantError(t, errorOf(ring.Rotate(time.Now())), "replace that file")

	sec1 := string(pem.EncodeToMemory(&pem.Block{Type: "EC PARAMETERS", Bytes: []byte{6, 0}})) +
		string(pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: brokertest.Must(x509.MarshalECPrivateKey(numberedKey(7)))}))
	check(t, statefile.Write(path, []byte("\uFEFF"+strings.ReplaceAll(sec1, "\n", "\r\n"))))
	if got := brokertest.Must(trustcard.PEMKeyRing(path)).Current().ID(); got != ring.Current().ID() {
		t.Errorf("the same key in SEC 1 form is %s", got)
	}

	writePEM(t, path, brokertest.Must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)))
	wantError(t, errorOf(trustcard.PEMKeyRing(path)), "no unencrypted P-256 private key")
	wantError(t, ring.Reload(), "no unencrypted P-256 private key")
	wantError(t, errorOf(trustcard.PEMKeyRing(path+".missing")), "key.pem.missing")
}

func TestRotateStopsAt32Keys(t *testing.T) {
	ring, now := brokertest.Must(trustcard.EphemeralKeyRing()), time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for i := range 31 {
		brokertest.Must(ring.Rotate(now))
		check(t, ring.Promote(now, time.Duration(31-i)*time.Hour))
	}
	wantError(t, errorOf(ring.Rotate(now)), "at most 32 keys")
	wantError(t, errorOf(ring.Rotate(now)), "after 2030-01-01T01:00:00Z")
	now = now.Add(time.Hour)
	brokertest.Must(ring.Rotate(now))
	if got := len(ring.PublicKeys(now)); got != 32 {
		t.Errorf("it lists %d keys", got)
	}
}

func TestOtherReplicasKeysAreListedAsFarAsThereIsRoom(t *testing.T) {
	ring, now := brokertest.Must(trustcard.EphemeralKeyRing()), time.Now()
	own := ring.Current().Public()
	others := []*ecdsa.PublicKey{own.ECDSA(), &numberedKey(1).PublicKey}
	for n := 1; n <= 40; n++ {
		others = append(others, &numberedKey(n).PublicKey)
	}
	check(t, ring.ListAlso(others))
	next := brokertest.Must(ring.Rotate(now))
	card := trustcard.Card{Namespace: ns, Component: web, Keys: ring.PublicKeys(now), IssuedAt: now, ExpiresAt: now.Add(time.Minute)}
	listed := kids(brokertest.Must(trustcard.ParseCard(ns, brokertest.Must(card.Message(trustcard.Seconds)))).Keys)
	replica := brokertest.Must(trustcard.PEMKeyRing(writePEM(t, "", numberedKey(1)))).Current().ID()
	if len(listed) != 32 || !slices.Equal(listed[:3], []string{own.ID(), next, replica}) {
		t.Errorf("it lists %v", listed)
	}

	wantError(t, ring.ListAlso([]*ecdsa.PublicKey{&brokertest.Must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)).PublicKey}), "P-256")
	if got := kids(ring.PublicKeys(now)); !slices.Equal(got, listed) {
		t.Errorf("after a refused list it has %v", got)
	}
	check(t, ring.ListAlso(nil))
	if got := kids(ring.PublicKeys(now)); !slices.Equal(got, listed[:2]) {
		t.Errorf("after an empty list it has %v", got)
	}
}
