package trustcard_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

// rotation follows one from the key old, and returns the new kid. A card lists
// the signing key first.
func (s *stage) rotation(old string) string {
	s.t.Helper()
	announced := kids(s.card(func(c trustcard.Card) bool { return len(c.Keys) > 1 }).Keys)
	if announced[0] != old {
		s.t.Fatalf("%s signed before it was listed", announced[0])
	}
	after := kids(s.card(func(c trustcard.Card) bool { return c.Keys[0].ID() != old }).Keys)
	if !slices.Equal(after, []string{announced[1], old}) || s.cfg.Keys.Current().ID() != announced[1] {
		s.t.Fatalf("announced %v, then listed %v", announced, after)
	}
	return after[0]
}

func TestRotationOnDemand(t *testing.T) {
	s := newStage(t, nil)
	s.start()
	old, next := s.cfg.Keys.Current().ID(), brokertest.Must(s.cfg.Keys.Rotate(time.Now()))
	if got := s.rotation(old); got != next {
		t.Errorf("it signs with %s, want %s", got, next)
	}
	s.ahead.Store(int64(24 * time.Hour))
	if got := kids(s.cfg.Keys.PublicKeys(s.cfg.Now())); !slices.Contains(got, old) {
		t.Error("the old key went while its tokens could be valid")
	}
	s.ahead.Store(int64(26 * time.Hour))
	s.card(func(c trustcard.Card) bool { return slices.Equal(kids(c.Keys), []string{next}) })
}

func TestRotationFromAnotherProcess(t *testing.T) {
	s := newStage(t, nil)
	dir := t.TempDir()
	s.cfg.Keys = brokertest.Must(trustcard.OpenKeyRing(dir))
	s.start()
	other := brokertest.Must(trustcard.OpenKeyRing(dir))
	old, next := other.Current().ID(), brokertest.Must(other.Rotate(time.Now()))
	got := s.rotation(old)
	check(t, other.Reload())
	if got != next || other.Current().ID() != next {
		t.Errorf("they sign with %s and %s, want %s", got, other.Current().ID(), next)
	}
}

func TestRotationOnSchedule(t *testing.T) {
	s := newStage(t, nil)
	s.cfg.RotateEvery = time.Hour
	s.start()
	old := s.cfg.Keys.Current().ID()
	s.ahead.Store(int64(time.Hour))
	s.rotation(old)
}

func TestRotationByReplacingThePEMFile(t *testing.T) {
	s := newStage(t, nil)
	path := writePEM(t, "", numberedKey(1))
	s.cfg.Keys = brokertest.Must(trustcard.PEMKeyRing(path))
	s.start()
	first := s.cfg.Keys.Current().ID()
	writePEM(t, path, numberedKey(2))
	s.rotation(first)
	// Going back must not list the first key twice.
	writePEM(t, path, numberedKey(1))
	s.card(func(c trustcard.Card) bool { return len(c.Keys) == 2 && c.Keys[0].ID() == first })
}

func TestAReplacedPEMFileWaitsForRoom(t *testing.T) {
	s := newStage(t, nil)
	path := writePEM(t, "", numberedKey(1))
	s.cfg.Keys = brokertest.Must(trustcard.PEMKeyRing(path))
	for n := 2; n <= 32; n++ {
		writePEM(t, path, numberedKey(n))
		check(t, s.cfg.Keys.Reload())
		check(t, s.cfg.Keys.Promote(time.Now(), time.Hour))
	}
	s.start()
	old := s.cfg.Keys.Current().ID()
	writePEM(t, path, numberedKey(33))
	brokertest.Until(t, "the limit is logged", func() bool { return s.logs.Len() > 0 })
	wantError(t, s.logs.All()[0].Context[0].Interface.(error), "at most 32 keys")
	fresh := s.later()
	s.ask(ns.Sync(web))
	s.card(fresh)

	s.ahead.Store(int64(2 * time.Hour))
	s.card(func(c trustcard.Card) bool { return c.Keys[0].ID() != old })
}

func TestAKeyThatCannotBeAnnouncedNeverSigns(t *testing.T) {
	var own *acl.Grant
	s := newStage(t, func(g *acl.Grant) { own = g })
	s.start()
	denials := make(chan broker.Event, 1000)
	defer s.conn.Watch(func(e broker.Event) { denials <- e })()
	own.Publish[slices.Index(own.Publish, ns.Card(web).Filter())] = ns.Syncs()
	s.Restart(t)
	old := s.cfg.Keys.Current().ID()
	brokertest.Must(s.cfg.Keys.Rotate(time.Now()))
	for range 8 { // Attempts are half a second apart, and a rotation waits for one second.
		brokertest.Next(t, denials)
	}
	if s.cfg.Keys.Current().ID() != old {
		t.Error("it signs with a key that nobody has seen")
	}
}

func TestADamagedKeyFileLeavesTheKeySigning(t *testing.T) {
	s := newStage(t, nil)
	dir := t.TempDir()
	s.cfg.Keys = brokertest.Must(trustcard.OpenKeyRing(dir))
	s.start()
	old := s.cfg.Keys.Current().ID()
	check(t, os.WriteFile(filepath.Join(dir, "keys.json"), []byte("{"), 0o600))
	brokertest.Until(t, "the damage is logged", func() bool { return s.logs.Len() > 0 })
	fresh := s.later()
	s.ask(ns.Sync(web))
	if got := kids(s.card(fresh).Keys); !slices.Equal(got, []string{old}) {
		t.Errorf("it lists %v", got)
	}
}
