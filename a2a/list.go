package a2a

import (
	"errors"
	"fmt"
	"time"
)

// MaxPageSize is the most tasks in one page of a list.
const MaxPageSize = 100

// TaskQuery selects tasks to list. Zero fields select all.
type TaskQuery struct {
	ContextID string
	State     State
	// UpdatedSince selects tasks whose status is from that time or later.
	UpdatedSince time.Time

	PageSize         int
	PageToken        string
	IncludeArtifacts bool
}

// TaskList is one page of tasks, the latest updated first.
type TaskList struct {
	Tasks []*Task
	// NextPageToken is empty on the last page.
	NextPageToken string
	PageSize      int
	// Total counts the matching tasks on all pages.
	Total int
}

type wireQuery struct {
	ContextID        string `json:"contextId,omitzero"`
	Status           string `json:"status,omitzero"`
	After            string `json:"statusTimestampAfter,omitzero"`
	PageSize         *int   `json:"pageSize,omitzero"`
	PageToken        string `json:"pageToken,omitzero"`
	IncludeArtifacts bool   `json:"includeArtifacts,omitzero"`
}

func (q TaskQuery) wire(v Version) wireQuery {
	w := wireQuery{ContextID: q.ContextID, PageToken: q.PageToken, IncludeArtifacts: q.IncludeArtifacts}
	if q.State != "" {
		w.Status = q.State.wire(v)
	}
	if !q.UpdatedSince.IsZero() {
		w.After = q.UpdatedSince.UTC().Format(time.RFC3339Nano)
	}
	if q.PageSize != 0 {
		w.PageSize = &q.PageSize
	}
	return w
}

func (w wireQuery) query() (TaskQuery, error) {
	q := TaskQuery{ContextID: w.ContextID, PageToken: w.PageToken, IncludeArtifacts: w.IncludeArtifacts}
	state, err := ParseState(w.Status)
	if err != nil {
		return q, err
	}
	if state != StateUnknown {
		q.State = state
	}
	if w.After != "" {
		if q.UpdatedSince, err = time.Parse(time.RFC3339, w.After); err != nil {
			return q, errors.New("statusTimestampAfter must be a time such as 2026-01-31T12:00:00Z")
		}
	}
	if w.PageSize != nil {
		if q.PageSize = *w.PageSize; q.PageSize < 1 || q.PageSize > MaxPageSize {
			return q, fmt.Errorf("pageSize must be from 1 to %d", MaxPageSize)
		}
	}
	return q, nil
}

type wireList struct {
	Tasks         []*wireTask `json:"tasks"`
	NextPageToken string      `json:"nextPageToken"`
	PageSize      int         `json:"pageSize"`
	TotalSize     int         `json:"totalSize"`
}

func (l *TaskList) wire(v Version) *wireList {
	return &wireList{toWire(l.Tasks, v, (*Task).wire), l.NextPageToken, l.PageSize, l.Total}
}

func (w *wireList) model() (*TaskList, error) {
	tasks, err := fromWire(w.Tasks, func(t *wireTask) (*Task, error) {
		if t == nil {
			return nil, errors.New("a task in the list is null")
		}
		return t.model()
	})
	return &TaskList{tasks, w.NextPageToken, w.PageSize, w.TotalSize}, err
}
