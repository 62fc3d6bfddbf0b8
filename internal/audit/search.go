package audit

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/database"
)

// MaxPage is the most events in one page.
const MaxPage = 1000

const defaultPage = 100

// ErrPageToken reports a page token that no search gave out.
var ErrPageToken = errors.New("the page token is not valid: pass on the one from the page before, unchanged")

// Query selects events. Zero fields select all.
type Query struct {
	// User matches who acted, and who was managed or revoked.
	User, Task, Request string
	Kind                Kind
	// Since is included, and Until is not.
	Since, Until time.Time

	OldestFirst bool
	Limit       int
	PageToken   string
}

// Page is some of the events that match, each as stored.
type Page struct {
	Events    []json.RawMessage `json:"events"`
	NextToken string            `json:"next_page_token"`
}

func (t *Trail) filter(q Query) (*database.Filter, error) {
	f := database.Where("namespace = ?", t.cfg.Namespace.String())
	// Repeating an index's condition lets both planners use it.
	if user := key(clip(q.User)); user != "" {
		f.And("(user_key <> '' AND user_key = ? OR target_key <> '' AND target_key = ?)", user, user)
	}
	if q.Task != "" {
		f.And("task_key <> '' AND task_key = ?", key(clip(q.Task)))
	}
	if q.Request != "" {
		f.And("request_key = ?", key(q.Request))
	}
	if q.Kind != "" {
		f.And("kind = ?", string(q.Kind))
	}
	if !q.Since.IsZero() {
		f.And("time_us >= ?", q.Since.UnixMicro())
	}
	if !q.Until.IsZero() {
		f.And("time_us < ?", q.Until.UnixMicro())
	}
	if q.PageToken == "" {
		return f, nil
	}
	number, id, _ := strings.Cut(q.PageToken, "-")
	micros, err := strconv.ParseInt(number, 10, 64)
	if err != nil || id == "" || strings.Trim(id, "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567") != "" {
		return nil, ErrPageToken
	}
	if q.OldestFirst {
		f.And("(time_us, id) > (?, ?)", micros, id)
	} else {
		f.And("(time_us, id) < (?, ?)", micros, id)
	}
	return f, nil
}

// Search returns one page.
func (t *Trail) Search(ctx context.Context, q Query) (Page, error) {
	f, err := t.filter(q)
	if err != nil {
		return Page{}, err
	}
	page, err := t.read(ctx, f, q)
	if err != nil && ctx.Err() == nil {
		t.cfg.Logger.Error("could not read the audit trail", zap.Error(err))
		return Page{}, ErrUnavailable
	}
	return page, err
}

func (t *Trail) read(ctx context.Context, f *database.Filter, q Query) (page Page, err error) {
	limit, order := min(cmp.Or(q.Limit, defaultPage), MaxPage), " ORDER BY time_us DESC, id DESC LIMIT "
	if q.OldestFirst {
		order = " ORDER BY time_us, id LIMIT "
	}
	//nolint:gosec // A Filter's text holds only constants.
	rows, err := t.db.Read.QueryContext(ctx, "SELECT time_us, id, event FROM audit_events"+f.Text+order+strconv.Itoa(limit+1), f.Values...)
	if err != nil {
		return page, err
	}
	defer func() { _ = rows.Close() }()
	var micros int64
	var id string
	for rows.Next() {
		if len(page.Events) == limit {
			page.NextToken = fmt.Sprintf("%d-%s", micros, id)
			break
		}
		var event []byte
		if err := rows.Scan(&micros, &id, &event); err != nil {
			return page, err
		}
		page.Events = append(page.Events, event)
	}
	return page, rows.Err()
}
