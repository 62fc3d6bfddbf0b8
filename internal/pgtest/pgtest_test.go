package pgtest_test

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/internal/pgtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

func run(t *testing.T, location, statement string) error {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), location)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(t.Context()) }()
	_, err = conn.Exec(t.Context(), statement)
	return err
}

func TestDatabasesShareNeitherTablesNorOutages(t *testing.T) {
	first, second := pgtest.URL(t), pgtest.URL(t)
	if err := run(t, first, "CREATE TABLE notes (text TEXT)"); err != nil {
		t.Fatal(err)
	}
	restore := pgtest.Outage(t, first)
	if err := run(t, first, "SELECT * FROM notes"); err == nil {
		t.Error("the database answers during its outage")
	}
	if err := run(t, second, "CREATE TABLE notes (text TEXT)"); err != nil {
		t.Errorf("the other database: %v", err)
	}
	restore()
	if err := run(t, first, "SELECT * FROM notes"); err != nil {
		t.Errorf("after the outage: %v", err)
	}
}
