package store

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// StuckWithPayloads returns those of the next stuck plans after one that have a
// step with f's key and entity, and still have payloads. last is "" at the end.
func (b Bulk) StuckWithPayloads(ctx context.Context, f Filter, after string) (ids []string, last string, err error) {
	type row struct {
		id     string
		passes bool
	}
	found, err := pg.Read(ctx, b.on, pg.Slow, fmt.Sprintf(`
		SELECT id, payloads IS NOT NULL AND steps @> jsonb_build_array(jsonb_strip_nulls(
			jsonb_build_object('idempotency_key', $3::text, 'entity_key', $4::text)))
		FROM chiidem_plans WHERE tenant = $1::text AND state = 'stuck' AND id > $2::text ORDER BY id LIMIT %d`, step),
		func(rows *sql.Rows) (r row, err error) {
			err = rows.Scan(&r.id, &r.passes)
			return r, err
		}, pg.Text(f.Tenant), pg.Text(after), pg.TextOrNull(f.Key), pg.TextOrNull(f.EntityKey))
	for _, r := range found {
		if r.passes {
			ids = append(ids, r.id)
		}
	}
	if len(found) == step {
		last = found[step-1].id
	}
	return ids, last, err
}

// ErasePlans deletes the payloads and the last error of plans, and returns of how
// many. A plan that was set going again since it was chosen keeps them.
func (b Bulk) ErasePlans(ctx context.Context, tenant string, ids []string) (int, error) {
	return b.change(ctx, `
		WITH erased AS (
			UPDATE chiidem_plans SET payloads = NULL, reason = 'its payloads were erased'
			WHERE tenant = $1::text AND id = ANY ($2::text[]) AND state = 'stuck' AND payloads IS NOT NULL
			RETURNING id)
		SELECT count(*) FROM erased`, pg.Text(tenant), pg.Array(ids, pg.Text))
}
