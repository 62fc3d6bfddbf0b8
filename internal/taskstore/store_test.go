package taskstore_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

var (
	epoch      = time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
	alice, bob = identity.Claims{Subject: "alice"}, identity.Claims{Subject: "bob"}
)

func at(ms int) time.Time { return epoch.Add(time.Duration(ms) * time.Millisecond) }

type store struct {
	*taskstore.Store
	t *testing.T
}

func open(t *testing.T, location, namespace string) store {
	t.Helper()
	s, err := taskstore.Open(t.Context(), location, brokertest.Must(trustcard.ParseNamespace(namespace)))
	check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return store{s, t}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func record(user identity.Claims, contextID string) *taskstore.Record {
	return &taskstore.Record{
		Task:  &a2a.Task{ID: trustcard.NewTaskID().String(), ContextID: contextID, Status: a2a.Status{State: a2a.StateCompleted, Time: epoch}},
		Agent: "echo", Workspace: "default", Created: epoch, Turn: taskstore.Turn{User: user, Started: epoch},
	}
}

// add stores a completed task of alice's, as edit leaves it.
func (s store) add(edit func(*taskstore.Record)) *taskstore.Record {
	s.t.Helper()
	r := record(alice, "talk")
	edit(r)
	check(s.t, s.Create(s.t.Context(), r))
	return r
}

func (s store) get(id string) taskstore.Record {
	s.t.Helper()
	r, err := s.Get(s.t.Context(), id)
	check(s.t, err)
	return r
}

func (s store) has(r *taskstore.Record) bool {
	s.t.Helper()
	_, err := s.Get(s.t.Context(), r.ID)
	if !errors.Is(err, taskstore.ErrNotFound) {
		check(s.t, err)
	}
	return err == nil
}

// race runs attempts at once, and returns the one that won. The rest must lose as told.
func race(t *testing.T, loss error, attempt func(n int) error) (winner int) {
	t.Helper()
	errs, wins := make([]error, 8), 0
	var all sync.WaitGroup
	for n := range errs {
		all.Go(func() { errs[n] = attempt(n) })
	}
	all.Wait()
	for n, err := range errs {
		if err == nil {
			winner, wins = n, wins+1
		} else if !errors.Is(err, loss) {
			t.Error(err)
		}
	}
	if wins != 1 {
		t.Fatalf("%d attempts won", wins)
	}
	return winner
}

func TestAwkwardTextComesBackUnchanged(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		s := open(t, location, "acme")
		for _, text := range []string{"a\x00b", "a\x00c", `'); DROP TABLE tasks; -- "$1" ? \x41 %_`, "🧑‍🚀 \u202e\r\n<&>", "007", strings.Repeat("long", 1<<16)} {
			metadata := a2a.Metadata{text: json.RawMessage(`{"n":12345678901234567890,"s":"\u0000"}`)}
			parts := []a2a.Part{a2a.Text(text), a2a.File(text, "x/y", []byte{0, 0xff, '\\'})}
			want := s.add(func(r *taskstore.Record) {
				r.ContextID, r.Metadata, r.SignedReply, r.Runner = text, metadata, []byte("\xff\x00"+text), "web/1"
				r.History, r.Artifacts = []a2a.Message{{ID: text, Role: a2a.RoleUser, Parts: parts}}, []a2a.Artifact{{ID: text, Parts: parts}}
				r.Turn.User, r.Turn.Metadata, r.Turn.Cancel = identity.Claims{Subject: text, IdP: text, Scopes: []string{text}}, metadata, true
			})
			if got := open(t, location, "acme").get(want.ID); !reflect.DeepEqual(&got, want) {
				t.Errorf("%.40q came back as %.40v, with the task %.40v", text, got, *got.Task)
			}
			page := s.list(taskstore.Query{Owner: want.Owner(), TaskQuery: a2a.TaskQuery{ContextID: text}})
			if len(page.Records) != 1 || page.Records[0].ID != want.ID {
				t.Errorf("%.40q lists %d tasks", text, len(page.Records))
			}
			if head, err := s.Head(t.Context(), want.ID); err != nil || head.Artifacts != nil || len(head.SignedReply) > 0 || head.ContextID != text {
				t.Errorf("the head of %.40q is %.40v: %v", text, head, err)
			}
			if _, err := s.Get(t.Context(), text); !errors.Is(err, taskstore.ErrNotFound) {
				t.Errorf("%.40q as an id: %v", text, err)
			}
		}
	})
}

func TestOfWritersFromOneRevisionOneWins(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		replicas := []store{open(t, location, "acme"), open(t, location, "acme")}
		id := replicas[0].add(func(*taskstore.Record) {}).ID
		for revision := int64(1); revision < 5; revision++ {
			read := replicas[0].get(id)
			winner := race(t, taskstore.ErrChanged, func(n int) error {
				own := read
				own.SignedReply = []byte{byte(n)}
				return replicas[n%2].Update(t.Context(), &own)
			})
			if got := replicas[1].get(id); got.Revision != revision+1 || !bytes.Equal(got.SignedReply, []byte{byte(winner)}) {
				t.Errorf("writer %d won, and revision %d holds %v", winner, got.Revision, got.SignedReply)
			}
		}
	})
}

func TestAContextBelongsToItsFirstUser(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		replicas := []store{open(t, location, "acme"), open(t, location, "acme")}
		// No two of these are the same user, however their parts are joined.
		users := []identity.Claims{
			alice, bob, {Subject: "Alice"}, {Subject: "alice "}, {IdP: "a", Subject: "lice"}, {IdP: "a", Subject: "alice"},
			{IdP: "a,b", Subject: "c"}, {IdP: "a", Subject: "b,c"},
		}
		winner := race(t, taskstore.ErrNotFound, func(n int) error { return replicas[n%2].Create(t.Context(), record(users[n], "talk")) })
		for n, user := range users {
			r := record(user, "talk")
			if err := replicas[0].Create(t.Context(), r); (err == nil) != (n == winner) || replicas[0].has(r) != (n == winner) {
				t.Errorf("%+v in the context of %+v: %v", user, users[winner], err)
			}
		}
	})
}

func TestNamespacesShareNothing(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		ours, theirs, ctx := open(t, location, "acme"), open(t, location, "other"), t.Context()
		ended, running := ours.add(func(*taskstore.Record) {}), ours.add(func(r *taskstore.Record) { r.Runner = "web/1" })
		check(t, ours.ShareKey(ctx, "web", []byte("key"), time.Hour))
		if theirs.has(ended) || theirs.list(taskstore.Query{AllOwners: true}).Total != 0 || theirs.orphans("web/2") != nil || theirs.keys("web") != nil {
			t.Error("one namespace sees another's rows")
		}
		if err := theirs.Update(ctx, running); !errors.Is(err, taskstore.ErrChanged) {
			t.Errorf("an update across namespaces: %v", err)
		}
		check(t, theirs.Create(ctx, record(bob, "talk")))
		if theirs.prune(at(1)); !ours.has(ended) {
			t.Error("one namespace deleted another's task")
		}
	})
}

func (s store) prune(before time.Time) (rounds int) {
	s.t.Helper()
	for more := true; more; rounds++ {
		var err error
		more, err = s.Prune(s.t.Context(), before)
		check(s.t, err)
	}
	return rounds
}

func TestPruningKeepsWhatIsRecentOrRunning(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		s := open(t, location, "acme")
		old := s.add(func(r *taskstore.Record) { r.ContextID = "old" })
		running := s.add(func(r *taskstore.Record) { r.ContextID, r.Runner = "running", "web/1" })
		recent := s.add(func(r *taskstore.Record) { r.ContextID, r.Status.Time = "recent", at(10) })
		for n := range 510 {
			s.add(func(r *taskstore.Record) { r.ContextID = fmt.Sprint(n) })
		}
		if rounds, left := s.prune(at(10)), s.list(taskstore.Query{AllOwners: true}).Total; rounds != 2 || left != 2 {
			t.Errorf("%d batches left %d tasks", rounds, left)
		}
		for r, kept := range map[*taskstore.Record]bool{old: false, running: true, recent: true} {
			if err := s.Create(t.Context(), record(bob, r.ContextID)); s.has(r) != kept || errors.Is(err, taskstore.ErrNotFound) != kept {
				t.Errorf("the %s task is kept: %t; another user in its context: %v", r.ContextID, s.has(r), err)
			}
		}
	})
}

func TestADamagedRowIsAnError(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		s := open(t, location, "acme")
		r := s.add(func(*taskstore.Record) {})
		db, err := database.Open(t.Context(), location)
		check(t, err)
		_, err = db.Write.ExecContext(t.Context(), "UPDATE tasks SET task = $1", []byte("{"))
		check(t, errors.Join(err, db.Close()))
		if _, err := s.Get(t.Context(), r.ID); err == nil || !strings.Contains(err.Error(), "damaged") {
			t.Errorf("got %v", err)
		}
	})
}
