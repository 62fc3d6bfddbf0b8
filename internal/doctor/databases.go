package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/trustcard"
)

func (e *exam) databases(ctx context.Context) {
	for _, c := range e.here {
		switch c.Type {
		case trustcard.IAM:
			e.database(ctx, c.ID+"'s users", c.IAM.Database)
		case trustcard.Gateway:
			trail := c.Gateway.Database
			if !database.IsPostgres(trail) {
				trail = filepath.Join(filepath.Dir(trail), "audit.db")
			}
			e.database(ctx, c.ID+"'s tasks", c.Gateway.Database)
			e.database(ctx, c.ID+"'s audit trail", cmp.Or(c.Audit.Database, trail))
		}
	}
}

// database never quotes a URL, which may hold a password.
func (e *exam) database(ctx context.Context, subject, location string) {
	found, fix := "PostgreSQL answers", "start PostgreSQL, or correct the address and login in the `database` URL"
	if !database.IsPostgres(location) {
		found, fix = "the SQLite file is sound", "check who owns "+location+"; if it is damaged, stop the component and restore it from a backup"
		if _, err := os.Stat(location); errors.Is(err, fs.ErrNotExist) {
			e.skip(subject, "it is made at the first start")
			return
		}
	}
	ctx, cancel := context.WithTimeout(ctx, e.Patience)
	defer cancel()
	db, err := database.Open(ctx, location)
	if err != nil {
		e.problem(subject, err.Error(), fix)
		return
	}
	defer func() { _ = db.Close() }() // Nothing was written.
	verdict := "ok"
	if !database.IsPostgres(location) {
		err = db.Read.QueryRowContext(ctx, "PRAGMA quick_check(1)").Scan(&verdict)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		e.skip(subject, "it opens, and is too large to read within --wait")
	case err != nil:
		e.problem(subject, err.Error(), fix)
	case verdict != "ok":
		e.problem(subject, fmt.Sprintf("SQLite finds it damaged: %.200q", verdict), fix)
	default:
		e.ok(subject, "%s", found)
	}
}
