// Package pgtest gives tests a real PostgreSQL. One server starts on first use
// and serves the whole test binary, whose TestMain goes through [Main]:
//
//	func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }
//
// Then use [Each], or [URL].
package pgtest

import (
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

var shared struct {
	inMain bool // so the server will be stopped
	once   sync.Once
	server *server
	err    error
}

// Suite is a binary's tests, followed by stopping the server.
type Suite struct{ m *testing.M }

// Main wraps a binary's tests.
func Main(m *testing.M) Suite { return Suite{m} }

// Run returns the exit code.
func (s Suite) Run() int {
	shared.inMain = true
	code := s.m.Run()
	if shared.server != nil {
		if err := shared.server.stop(); err != nil {
			fmt.Fprintln(os.Stderr, "stop PostgreSQL:", err)
			return 1
		}
	}
	return code
}

func running(tb testing.TB) *server {
	tb.Helper()
	if !shared.inMain {
		tb.Fatal("nothing would stop PostgreSQL: have TestMain call goleak.VerifyTestMain(pgtest.Main(m))")
	}
	if shared.once.Do(func() { shared.server, shared.err = startServer("") }); shared.err != nil {
		tb.Fatalf("start PostgreSQL: %v", shared.err)
	}
	return shared.server
}

func execute(tb testing.TB, statement string) {
	tb.Helper()
	if err := running(tb).exec(statement); err != nil {
		tb.Fatalf("%s: %v", statement, err)
	}
}

// URL returns a new, empty database. The URL holds a password.
func URL(tb testing.TB) string {
	tb.Helper()
	name := "test_" + strings.ToLower(rand.Text())
	execute(tb, "CREATE DATABASE "+name)
	return running(tb).url(name)
}

// Each runs a test in parallel on SQLite and on PostgreSQL. The location is a
// file that does not exist yet, or the URL of an empty database.
func Each(t *testing.T, test func(t *testing.T, location string)) {
	t.Helper()
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		test(t, filepath.Join(t.TempDir(), "test.db"))
	})
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		test(t, URL(t))
	})
}

// Outage ends every connection to a database from [URL], and refuses new ones
// until restore is called. Other databases go on.
func Outage(tb testing.TB, location string) (restore func()) {
	tb.Helper()
	parsed, err := url.Parse(location)
	if err != nil {
		tb.Fatal(err)
	}
	name := strings.TrimPrefix(parsed.Path, "/")
	execute(tb, "ALTER DATABASE "+name+" ALLOW_CONNECTIONS false")
	// A connection that was being made may have passed that check already.
	execute(tb, `DO $$ BEGIN
		WHILE (SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity WHERE datname = '`+name+`') > 0 LOOP
			PERFORM pg_sleep(0.01), pg_stat_clear_snapshot();
		END LOOP;
	END $$`)
	return func() { execute(tb, "ALTER DATABASE "+name+" ALLOW_CONNECTIONS true") }
}
