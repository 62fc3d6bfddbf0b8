package diskfull_test

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/diskfull"
)

func TestOnlyALackOfRoomIsExplained(t *testing.T) {
	db := brokertest.Must(database.Open(t.Context(), filepath.Join(t.TempDir(), "small.db")))
	defer func() { _ = db.Close() }()
	_, noPages := db.Write.ExecContext(t.Context(), "PRAGMA max_page_count = 2; CREATE TABLE t AS SELECT zeroblob(100000)")
	_, noTable := db.Write.ExecContext(t.Context(), "DELETE FROM absent")
	noSpace := &fs.PathError{Op: "write", Path: "/secret/place", Err: syscall.ENOSPC}
	public := errors.New("the store is away")
	for err, full := range map[error]bool{
		noPages: true, noSpace: true, errors.New("file resize error: " + noSpace.Error()): true, &pgconn.PgError{Code: "53100"}: true,
		noTable: false, syscall.EACCES: false, &pgconn.PgError{Code: "53300"}: false,
	} {
		explained := diskfull.Explain(diskfull.Explain(fmt.Errorf("save: %w", err)))
		masked := diskfull.Mask(public, errors.New(explained.Error()))
		for _, told := range []error{explained, masked} {
			if times := strings.Count(told.Error(), "free some space"); times > 1 || (times == 1) != full {
				t.Errorf("%v became %q", err, told)
			}
		}
		if !errors.Is(explained, err) || !errors.Is(masked, public) || strings.Contains(masked.Error(), "secret") {
			t.Errorf("%v became %q, and for a client %q", err, explained, masked)
		}
	}
	if err := diskfull.Explain(nil); err != nil {
		t.Errorf("no error became %v", err)
	}
}
