package audit_test

import (
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m).Run()) }

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

type clock struct{ hours atomic.Int64 }

func (c *clock) now() time.Time { return epoch.Add(time.Duration(c.hours.Load()) * time.Hour) }

func config(location, namespace string, c *clock) audit.Config {
	return audit.Config{Database: location, Namespace: brokertest.Must(trustcard.ParseNamespace(namespace)), Now: c.now, Logger: zap.NewNop()}
}

func open(t *testing.T, cfg audit.Config) *audit.Trail {
	trail := brokertest.Must(audit.Open(t.Context(), cfg))
	t.Cleanup(func() { _ = trail.Close() })
	return trail
}

// operations follows every page.
func operations(t *testing.T, trail *audit.Trail, q audit.Query) (found []string) {
	for {
		page := brokertest.Must(trail.Search(t.Context(), q))
		for _, text := range page.Events {
			var e audit.Event
			if err := json.Unmarshal(text, &e); err != nil {
				t.Fatal(err)
			}
			found = append(found, e.Operation)
		}
		if q.PageToken = page.NextToken; q.PageToken == "" {
			return found
		}
	}
}

func TestEventsOutliveTheProcessAndCanBeSearched(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		var c clock
		awkward, long := "o'\x00;--😀", strings.Repeat("x", 5000)
		trail := open(t, config(location, "acme", &c))
		for _, e := range []audit.Event{
			{Operation: "a", Kind: audit.SignIn, User: awkward, RequestID: "r1"},
			{Operation: "b", Kind: audit.Decision, User: awkward, TaskID: "t1", RequestID: "r2"},
			{Operation: "c", Kind: audit.Revocation, User: "admin", Target: awkward, RequestID: "r3"},
			{Operation: "d", Kind: audit.Decision, User: long, TaskID: "t1", RequestID: "r3"},
		} {
			trail.Note(e)
			c.hours.Add(1)
		}
		if err := trail.Close(); err != nil || !errors.Is(trail.Record(audit.Event{}), audit.ErrUnavailable) {
			t.Fatalf("a closed trail must refuse events: %v", err)
		}
		trail = open(t, config(location, "acme", &c))
		for q, want := range map[audit.Query]string{
			{}: "dcba", {Limit: 1}: "dcba", {Limit: 3, OldestFirst: true}: "abcd", {User: awkward}: "cba", {User: long}: "d", {User: "o'"}: "",
			{Task: "t1"}: "db", {Request: "r3"}: "dc", {Kind: audit.Decision, User: awkward}: "b",
			{Since: epoch.Add(time.Hour), Until: epoch.Add(3 * time.Hour)}: "cb",
		} {
			if got := strings.Join(operations(t, trail, q), ""); got != want {
				t.Errorf("%.200v: got %q, want %q", q, got, want)
			}
		}
		if _, err := trail.Search(t.Context(), audit.Query{PageToken: "1-\x00"}); !errors.Is(err, audit.ErrPageToken) {
			t.Errorf("got %v", err)
		}
		if other := operations(t, open(t, config(location, "other", &c)), audit.Query{}); other != nil {
			t.Errorf("another mesh sees %q", other)
		}
		cfg := config(location, "acme", &c)
		cfg.Retention = 2 * time.Hour
		pruning := open(t, cfg)
		brokertest.Until(t, "old events to go", func() bool { return slices.Equal(operations(t, pruning, audit.Query{}), []string{"d", "c"}) })
	})
}

func TestEventsInOneInstantAreAllKept(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		replicas := []*audit.Trail{open(t, config(location, "acme", &clock{})), open(t, config(location, "acme", &clock{}))}
		var writers sync.WaitGroup
		for i := range 200 {
			writers.Go(func() {
				if err := replicas[i%2].Record(audit.Event{}); err != nil {
					t.Error(err)
				}
			})
		}
		writers.Wait()
		if got := len(operations(t, replicas[0], audit.Query{Limit: 7})); got != 200 {
			t.Errorf("got %d events", got)
		}
	})
}

func TestAnOutageIsReportedAndPasses(t *testing.T) {
	location := pgtest.URL(t)
	trail := open(t, config(location, "acme", &clock{}))
	restore := pgtest.Outage(t, location)
	if err := trail.Record(audit.Event{Operation: "lost"}); !errors.Is(err, audit.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
	restore()
	brokertest.Until(t, "the trail to return", func() bool { return trail.Record(audit.Event{Operation: "kept"}) == nil })
}

// slowLink returns another URL of a database, through which each request takes 30 ms longer.
func slowLink(t *testing.T, location string) string {
	at, listener := brokertest.Must(url.Parse(location)), brokertest.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	server := at.Host
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far := brokertest.Must(net.Dial("tcp", server))
			go func() { _, _ = io.Copy(near, far); _ = near.Close() }()
			go func() { _, _ = io.Copy(lateWriter{far}, near); _ = far.Close() }()
		}
	}()
	at.Host = listener.Addr().String()
	return at.String()
}

type lateWriter struct{ to io.Writer }

func (w lateWriter) Write(data []byte) (int, error) {
	time.Sleep(30 * time.Millisecond)
	return w.to.Write(data)
}

func TestABacklogIsWrittenOverASlowLink(t *testing.T) {
	const events = 600
	trail := open(t, config(slowLink(t, pgtest.URL(t)), "acme", new(clock)))
	for range events - 1 {
		trail.Note(audit.Event{})
	}
	if err := trail.Record(audit.Event{}); err != nil {
		t.Fatal(err)
	}
	if got := len(operations(t, trail, audit.Query{Limit: audit.MaxPage})); got != events {
		t.Errorf("%d of %d events are stored", got, events)
	}
}

func TestANewerFormatIsRefused(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		open(t, config(location, "acme", &clock{}))
		db := brokertest.Must(database.Open(t.Context(), location))
		defer func() { _ = db.Close() }()
		brokertest.Must(db.Write.ExecContext(t.Context(), "INSERT INTO audit_version (version_id, is_applied) VALUES (99, true)"))
		if _, err := audit.Open(t.Context(), config(location, "acme", &clock{})); err == nil || !strings.Contains(err.Error(), "upgrade trustmesh") {
			t.Errorf("got %v", err)
		}
	})
}
