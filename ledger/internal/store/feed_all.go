package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Unreached lists the next tenants whose receipts may be older than the queue and
// have no places yet.
func (b Bulk) Unreached(ctx context.Context) ([]string, error) {
	reached, err := pg.One(pg.Read(ctx, b.on, pg.Quick, `SELECT coalesce(max(reached), '') FROM chiidem_feeds WHERE tenant = ''`, scanOne[string]))
	if err != nil {
		return nil, err
	}
	tenants, _, err := b.tenants(ctx, reached, "chiidem_receipts")
	return tenants, err
}

// Reach records that no tenant up to this one is [Bulk.Unreached] any more.
func (b Bulk) Reach(ctx context.Context, tenant string) error {
	return b.transact(ctx, func(b Bulk) error {
		_, err := pg.Read(ctx, b.on, pg.Slow, `
			INSERT INTO chiidem_feeds AS f (tenant, pruned, reached) VALUES ('', 0, $1::text)
			ON CONFLICT (tenant) DO UPDATE SET reached = greatest(f.reached, excluded.reached)`, scanOne[string], pg.Text(tenant))
		return err
	})
}

// Queued lists the first tenants in the queue, and reports whether there may be more.
func (b Bulk) Queued(ctx context.Context) (tenants []string, more bool, err error) {
	return b.tenants(ctx, "", "chiidem_feed_queue")
}

// source is a tenant's batch on its way into the feed of all tenants.
type source struct {
	tenant      string
	start, size int64
	ids         uuids
}

// Copy adds the tenants' batches to the feed of all tenants, each tenant's in
// their order, and reports whether more may be waiting.
//
// The lock lets one follower copy at a time. A commit on Citus can outlast it;
// then the sources' row locks or the primary key make the next one fail.
func (b Bulk) Copy(ctx context.Context) (more bool, err error) {
	err = b.transact(ctx, func(b Bulk) error {
		sources, err := pg.Read(ctx, b.on, pg.Slow, `
			SELECT tenant, start, size FROM chiidem_feed_batches WHERE NOT copied ORDER BY tenant, start LIMIT $1::bigint`,
			func(rows *sql.Rows) (s source, err error) {
				err = rows.Scan(&s.tenant, &s.start, &s.size)
				return s, err
			}, pg.Int(BatchSize))
		if err != nil || len(sources) == 0 {
			return err
		}
		n, size := 0, int64(0)
		for ; n < len(sources) && size < BatchSize; n++ {
			size += sources[n].size
		}
		more = size >= BatchSize
		return b.copy(ctx, sources[:n])
	}, `SELECT pg_advisory_xact_lock(x'63686966656564'::bigint)`) // "chifeed"
	return more, err
}

func (b Bulk) copy(ctx context.Context, sources []source) error {
	taken, err := eachOf(ctx, b, sources, func(s source) (string, pg.Value) { return s.tenant, pg.Int(s.start) }, "bigint", `
		UPDATE chiidem_feed_batches b SET copied = true FROM @given
		WHERE b.tenant = @tenant AND b.start = given.value AND NOT b.copied
		RETURNING b.tenant, b.start, b.ids`,
		func(rows *sql.Rows) (s source, err error) {
			err = rows.Scan(&s.tenant, &s.start, &s.ids)
			return s, err
		})
	if err != nil || len(taken) < len(sources) {
		return cmp.Or(err, errors.New("a batch was copied or removed meanwhile"))
	}
	slices.SortFunc(taken, func(a, b source) int {
		return cmp.Or(strings.Compare(a.tenant, b.tenant), cmp.Compare(a.start, b.start))
	})
	var entries []Entry
	for _, s := range taken {
		for _, id := range s.ids {
			entries = append(entries, Entry{s.tenant, id})
		}
	}
	end, err := b.end(ctx)
	if err == nil {
		_, err = pg.Read(ctx, b.on, pg.Slow, `
			INSERT INTO chiidem_feed_batches (tenant, start, token, size, ids, tenants, copied)
			VALUES ('', $1::bigint, $2::uuid, $3::integer, $4::uuid[], $5::text[], true)`, scanOne[string],
			pg.Int(end), pg.UUID(uuid.New()), pg.Int(int64(len(entries))),
			pg.Array(entries, func(e Entry) pg.Value { return pg.UUID(e.ID) }), pg.Array(entries, func(e Entry) pg.Value { return pg.Text(e.Tenant) }))
	}
	return err
}

// end returns the number of places in the feed of all tenants.
func (b Bulk) end(ctx context.Context) (int64, error) {
	return pg.One(pg.Read(ctx, b.on, pg.Quick, `
		SELECT coalesce((SELECT start + size FROM chiidem_feed_batches WHERE tenant = '' ORDER BY start DESC LIMIT 1), 0)`, scanOne[int64]))
}
