package store

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// step is the most rows that one transaction erases or deletes.
const step = 500

// erasing runs work in a transaction that the append-only trigger lets through.
func (b Bulk) erasing(ctx context.Context, work func(Bulk) error) error {
	return b.transact(ctx, work, "SET LOCAL chiidem.erasing=on", "SELECT chiidem_may_erase()")
}

// MayErase fails unless the role has the right to erase.
func (b Bulk) MayErase(ctx context.Context) error {
	return b.erasing(ctx, func(Bulk) error { return nil })
}

// Denied reports whether the role lacked a right for what failed with err.
func Denied(err error) bool { return pg.Code(err) == "42501" }

// Unerased returns the IDs of the next receipts of f that are not erased, newest
// first, and moves f past them.
func (b Bulk) Unerased(ctx context.Context, f *Filter) (ids []uuid.UUID, more bool, err error) {
	return b.next(ctx, f, "erased_at IS NULL")
}

// Prunable is like [Bulk.Unerased], for receipts that nothing else rests on. One
// with a reason is a late success, or says how an unknown outcome was settled.
func (b Bulk) Prunable(ctx context.Context, f *Filter) (ids []uuid.UUID, more bool, err error) {
	return b.next(ctx, f, "reason IS NULL")
}

// next tests the condition apart from choosing rows, so that a step is short
// however few of them pass.
func (b Bulk) next(ctx context.Context, f *Filter, condition string) (ids []uuid.UUID, more bool, err error) {
	type row struct {
		id     uuid.UUID
		at     time.Time
		passes bool
	}
	where, args := f.where()
	found, err := pg.Read(ctx, b.on, pg.Slow,
		fmt.Sprintf(`SELECT id, at, %s FROM chiidem_receipts WHERE %s ORDER BY at DESC, id DESC LIMIT %d`, condition, where, step),
		func(rows *sql.Rows) (r row, err error) {
			err = rows.Scan(&r.id, &r.at, &r.passes)
			return r, err
		}, args...)
	for _, r := range found {
		if f.BeforeID, f.BeforeAt = r.id, r.at; r.passes {
			ids = append(ids, r.id)
		}
	}
	return ids, len(found) == step, err
}

// Erase blanks receipts, and returns how many had not been. A DEDUP keeps its
// reason, which is the ledger's own word that an effect may have run twice.
func (b Bulk) Erase(ctx context.Context, tenant string, ids []uuid.UUID, reason string) (int, error) {
	return b.change(ctx, `
		WITH erased AS (
			UPDATE chiidem_receipts SET result = NULL, error = NULL, reason = CASE WHEN disposition = 'DEDUP' THEN reason END,
				erased_at = statement_timestamp(), erased_reason = $3::text
			WHERE tenant = $1::text AND id = ANY ($2::uuid[]) AND erased_at IS NULL
			RETURNING id)
		SELECT count(*) FROM erased`, pg.Text(tenant), pg.Array(ids, pg.UUID), pg.Text(reason))
}

// Prune deletes receipts, and returns how many. One that is still queued stays,
// since no follower could miss it. The count changes in the same commit, so a
// follower that misses one finds out why.
func (b Bulk) Prune(ctx context.Context, tenant string, ids []uuid.UUID) (int, error) {
	return b.change(ctx, `
		WITH pruned AS (
			DELETE FROM chiidem_receipts r WHERE tenant = $1::text AND id = ANY ($2::uuid[])
				AND NOT EXISTS (SELECT FROM chiidem_feed_queue q WHERE q.tenant = $1::text AND q.at = r.at AND q.id = r.id OFFSET 0)
			RETURNING tenant
		), counted AS (
			INSERT INTO chiidem_feeds AS f (tenant, pruned) SELECT tenant, count(*) FROM pruned GROUP BY tenant
			ON CONFLICT (tenant) DO UPDATE SET pruned = f.pruned + excluded.pruned)
		SELECT count(*) FROM pruned`, pg.Text(tenant), pg.Array(ids, pg.UUID))
}

// change runs a query that erases, and counts what it did.
func (b Bulk) change(ctx context.Context, query string, args ...pg.Value) (n int, err error) {
	err = b.erasing(ctx, func(b Bulk) (err error) {
		n, err = pg.One(pg.Read(ctx, b.on, pg.Slow, query, scanOne[int], args...))
		return err
	})
	if err != nil {
		return 0, err
	}
	return n, nil
}
