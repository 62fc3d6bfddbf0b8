package taskstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	defaultPageSize = 50
	// A page ends early once its tasks pass this size.
	maxPageBytes = 16 << 20
)

// ErrPageToken reports a page token that no list gave out.
var ErrPageToken = errors.New("the page token is not valid: pass on the one from the page before, unchanged")

// Query selects tasks in one workspace.
type Query struct {
	a2a.TaskQuery
	Workspace string
	Agent     string // empty for every agent
	// Owner selects one user's tasks, unless AllOwners is set.
	Owner     Owner
	AllOwners bool
}

// Page is some of the tasks that match, the latest updated first.
type Page struct {
	Records   []Record
	NextToken string
	Size      int
	Total     int
}

func (s *Store) filter(q Query) *database.Filter {
	f := database.Where("namespace = ?", s.namespace)
	f.And("workspace = ?", q.Workspace)
	if !q.AllOwners {
		f.And("owner_key = ?", string(q.Owner))
	}
	if q.Agent != "" {
		f.And("agent = ?", q.Agent)
	}
	if q.ContextID != "" {
		f.And("context_key = ?", contextKey(q.ContextID))
	}
	if q.State != "" {
		f.And("state = ?", string(q.State))
	}
	if !q.UpdatedSince.IsZero() {
		f.And("updated_ms >= ?", q.UpdatedSince.UnixMilli())
	}
	return f
}

// List returns one page. The token marks a place in the order, so tasks that
// arrive meanwhile shift nothing.
func (s *Store) List(ctx context.Context, q Query) (Page, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	page, f := Page{Size: min(cmp.Or(q.PageSize, defaultPageSize), a2a.MaxPageSize)}, s.filter(q)
	if err := s.db.Read.QueryRowContext(ctx, "SELECT count(*) FROM tasks"+f.Text, f.Values...).Scan(&page.Total); err != nil {
		return page, err
	}
	if q.PageToken != "" {
		updated, id, err := readToken(q.PageToken)
		if err != nil {
			return page, err
		}
		f.And("(updated_ms, id) < (?, ?)", updated, id)
	}
	bulk := withoutBulk
	if q.IncludeArtifacts {
		bulk = withArtifacts
	}
	//nolint:gosec // A Filter's text holds only constants.
	rows, err := s.db.Read.QueryContext(ctx, "SELECT "+headColumns+bulk+" FROM tasks"+f.Text+" ORDER BY updated_ms DESC, id DESC LIMIT "+strconv.Itoa(page.Size+1), f.Values...)
	if err != nil {
		return page, err
	}
	defer func() { _ = rows.Close() }()
	for bytes := 0; rows.Next(); {
		if len(page.Records) == page.Size || bytes > maxPageBytes {
			last := page.Records[len(page.Records)-1]
			page.NextToken = jws.Encode(fmt.Appendf(nil, "%d/%s", last.Status.Time.UnixMilli(), last.ID))
			break
		}
		r, size, err := scan(rows)
		if err != nil {
			return page, err
		}
		page.Records, bytes = append(page.Records, r), bytes+size
	}
	return page, rows.Err()
}

func readToken(token string) (updated int64, id string, err error) {
	text, decodeErr := jws.Decode(token)
	number, id, _ := strings.Cut(string(text), "/")
	updated, numberErr := strconv.ParseInt(number, 10, 64)
	if _, idErr := trustcard.ParseTaskID(id); cmp.Or(decodeErr, numberErr, idErr) != nil {
		return 0, "", ErrPageToken
	}
	return updated, id, nil
}
