package local

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/registry"
)

// A revocation is stored in the transaction that causes it, and deleted once the
// Revoker has it, so neither a crash nor an outage loses it.
type queuedRevocation struct {
	id string
	registry.Revocation
}

func scanQueued(row scanner) (*queuedRevocation, error) {
	var q queuedRevocation
	return &q, row.Scan(&q.id, &q.Kind, &q.Name, &q.IdP)
}

func (s *store) queue(kind registry.RevocationKind, name, idp string) {
	s.queued = append(s.queued, queuedRevocation{rand.Text(), registry.Revocation{Kind: kind, Name: name, IdP: idp}})
}

func (s *store) fillOutbox() error {
	for _, q := range s.queued {
		if err := s.exec("INSERT INTO iam_outbox VALUES ($1, $2, $3, $4, $5)", q.id, string(q.Kind), q.Name, q.IdP, toMillis(s.now)); err != nil {
			return err
		}
	}
	return nil
}

// publish goes on past a failure, so that one entry cannot hold back the others.
func (r *Regime) publish(ctx context.Context, queued []queuedRevocation) (failure error) {
	for _, q := range queued {
		err := r.cfg.Revoker.Revoke(ctx, q.Revocation)
		if err == nil {
			_, err = r.db.Write.ExecContext(ctx, "DELETE FROM iam_outbox WHERE id = $1", q.id)
		}
		if err != nil && failure == nil {
			// It is not wrapped, or the Revoker's refusal would pass for this operation's.
			failure = fmt.Errorf("the change is stored, and telling the mesh will be tried again: %v", err) //nolint:errorlint // See above.
		}
		if ctx.Err() != nil {
			break
		}
	}
	return failure
}

func (r *Regime) keepPublishing(ctx context.Context) {
	defer close(r.stopped)
	if r.cfg.Revoker == nil {
		return
	}
	ticker := time.NewTicker(outboxInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if err := r.publishOverdue(ctx); err != nil && ctx.Err() == nil {
			r.cfg.Logger.Warn("revocations may be waiting to reach the mesh", zap.Error(err))
		}
	}
}

func (r *Regime) publishOverdue(ctx context.Context) error {
	s := r.read(ctx)
	overdue, err := all(s, scanQueued, "SELECT id, kind, name, idp FROM iam_outbox WHERE queued_ms <= $1 ORDER BY queued_ms LIMIT $2",
		toMillis(s.now.Add(-outboxGrace)), outboxBatch)
	if err != nil {
		return err
	}
	for _, q := range overdue {
		s.queued = append(s.queued, *q)
	}
	return r.publish(ctx, s.queued)
}
