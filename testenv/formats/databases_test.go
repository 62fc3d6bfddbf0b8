package formats_test

import (
	"database/sql"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/fixtures"
	"github.com/trustmesh/trustmesh/internal/pgtest"
)

// engine is a kind of database.
type engine struct {
	name string
	// restore and empty return a location.
	restore func(*testing.T, fixtures.Fixture) string
	empty   func(*testing.T) string
	// tables and schema are queries.
	tables, schema string
}

var engines = []engine{{
	name:    "sqlite",
	restore: func(_ *testing.T, f fixtures.Fixture) string { return f.Path("sqlite.db") },
	empty:   func(t *testing.T) string { return filepath.Join(t.TempDir(), "empty.db") },
	tables:  `SELECT name FROM sqlite_master WHERE type = 'table'`,
	schema: `SELECT m.name, c.name, c.type, c."notnull", c.dflt_value, c.pk FROM sqlite_master m, pragma_table_info(m.name) c
		UNION SELECT name, sql, '', 0, '', 0 FROM sqlite_master WHERE type = 'index'`,
}, {
	name: "postgres",
	restore: func(t *testing.T, f fixtures.Fixture) string {
		location := pgtest.URL(t)
		using(t, location, func(db *sql.DB) { must(db.ExecContext(t.Context(), f.Read("postgres.sql"))) })
		return location
	},
	empty:  func(t *testing.T) string { return pgtest.URL(t) },
	tables: `SELECT tablename FROM pg_tables WHERE schemaname = 'public'`,
	schema: `SELECT concat_ws(' ', table_name, column_name, data_type, is_nullable, column_default) FROM information_schema.columns
		WHERE table_schema = 'public' UNION SELECT indexdef FROM pg_indexes WHERE schemaname = 'public'`,
}}

func using(t *testing.T, location string, f func(*sql.DB)) {
	db := must(database.Open(t.Context(), location))
	defer func() { _ = db.Close() }()
	f(db.Write)
}

// rowsOf returns the sorted rows of a query, each as text.
func rowsOf(t *testing.T, location, query string) (all []string) {
	using(t, location, func(db *sql.DB) {
		rows := must(db.QueryContext(t.Context(), query))
		defer func() { _ = rows.Close() }()
		for rows.Next() {
			var cells []any
			for range must(rows.Columns()) {
				cells = append(cells, new(sql.NullString))
			}
			var row []string
			for _, cell := range must(cells, rows.Scan(cells...)) {
				row = append(row, cell.(*sql.NullString).String)
			}
			all = append(all, strings.Join(row, " "))
		}
		must(0, rows.Err())
	})
	slices.Sort(all)
	return all
}

func (e engine) content(t *testing.T, location string) []string {
	all := rowsOf(t, location, e.schema)
	for _, table := range rowsOf(t, location, e.tables) {
		all = append(all, rowsOf(t, location, "SELECT * FROM "+table)...)
	}
	return all
}

// store is a format that lives in a database.
type store[T io.Closer] struct {
	format, versionTable string
	open                 func(t *testing.T, location string) (T, error)
	check                func(t *testing.T, opened T, f fixtures.Fixture, engine string)
}

func (s store[T]) test(t *testing.T) {
	t.Parallel()
	for _, e := range engines {
		t.Run(e.name, func(t *testing.T) {
			t.Parallel()
			fresh := e.empty(t)
			must(0, must(s.open(t, fresh)).Close())
			fixtures.Each(t, s.format, func(t *testing.T, f fixtures.Fixture) {
				location := e.restore(t, f)
				opened := must(s.open(t, location))
				defer func() { _ = opened.Close() }()
				want(t, "the schema differs from a new one, so a released migration was edited: add the next one instead",
					rowsOf(t, location, e.schema), rowsOf(t, fresh, e.schema))
				s.check(t, opened, f, e.name)
			})
			t.Run("newer", func(t *testing.T) {
				location := e.restore(t, fixtures.Newest(t, s.format))
				using(t, location, func(db *sql.DB) {
					must(db.ExecContext(t.Context(), fmt.Sprintf("INSERT INTO %s (version_id, is_applied) VALUES (%d, TRUE)", s.versionTable, fixtures.Newer)))
				})
				before := e.content(t, location)
				_, err := s.open(t, location)
				fixtures.WantRefusal(t, s.format, err)
				want(t, "the refused database", e.content(t, location), before)
			})
		})
	}
}
