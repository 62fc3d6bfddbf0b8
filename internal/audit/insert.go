package audit

import (
	"context"
	"database/sql"

	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	insertInto = `INSERT INTO audit_events (namespace, time_us, id, kind, request_key, task_key, user_key, target_key, event) `
	insertOne  = insertInto + `VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)`
	insertAll  = insertInto + `SELECT $1::text, * FROM unnest($2::bigint[], $3::text[], $4::text[], $5::text[], $6::text[], $7::text[], $8::text[], $9::bytea[])`
)

// columns is a batch of events, with one entry for each in every slice.
type columns struct {
	times                                       []int64
	ids, kinds, requests, tasks, users, targets []string
	events                                      [][]byte
}

func columnsOf(batch []queued) (c columns, err error) {
	for _, q := range batch {
		text, err := strictjson.Marshal(q.Event)
		if err != nil {
			return c, err
		}
		c.times, c.ids, c.kinds = append(c.times, q.Time.UnixMicro()), append(c.ids, q.ID), append(c.kinds, string(q.Kind))
		c.requests, c.tasks = append(c.requests, key(q.RequestID)), append(c.tasks, key(q.TaskID))
		c.users, c.targets, c.events = append(c.users, key(q.User)), append(c.targets, key(q.Target)), append(c.events, text)
	}
	return c, nil
}

func key(text string) string {
	if text == "" {
		return ""
	}
	return jws.Digest([]byte(text))
}

// insert sends PostgreSQL one statement. With a round trip for each event, a slow
// link would make batches grow until none could be written in time.
func (t *Trail) insert(ctx context.Context, batch []queued) error {
	c, err := columnsOf(batch)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	namespace := t.cfg.Namespace.String()
	return t.db.Transact(ctx, func(tx *sql.Tx) (err error) {
		if database.IsPostgres(t.cfg.Database) {
			_, err = tx.ExecContext(ctx, insertAll, namespace, c.times, c.ids, c.kinds, c.requests, c.tasks, c.users, c.targets, c.events)
			return err
		}
		for i := 0; err == nil && i < len(batch); i++ {
			_, err = tx.ExecContext(ctx, insertOne, namespace, c.times[i], c.ids[i], c.kinds[i], c.requests[i], c.tasks[i], c.users[i], c.targets[i], c.events[i])
		}
		return err
	})
}
