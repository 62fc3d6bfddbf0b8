package revocation

import (
	"context"
	"database/sql"

	"github.com/trustmesh/trustmesh/internal/revwire"
)

// Fill stores count token entries, named token-1 and so on, without publishing them.
func (a *Authority) Fill(ctx context.Context, count int) error {
	_, err := a.store.advance(ctx, a.member.Now(), func(tx *sql.Tx, _ *revwire.Update) error {
		_, err := tx.ExecContext(ctx, `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $2)
			INSERT INTO revocations SELECT $1, i, 'token', 9e15, '{"kind":"token","name":"token-' || i || '"}' FROM n`, a.store.namespace, count)
		return err
	})
	return err
}
