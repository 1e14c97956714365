package store

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// AllTenants names the feed of all tenants.
const AllTenants = ""

// BatchSize is the most receipts that get their places in one statement. It is
// large because a long transaction keeps the queue's dead rows in each one's way.
const BatchSize = 5000

// Entry names a receipt.
type Entry struct {
	Tenant string
	ID     uuid.UUID
}

// Batch is a row of chiidem_feed_batches, with some of its entries. In the feed
// of all tenants, those of a tenant that was removed have no tenant.
type Batch struct {
	Start, Size int64
	Token       uuid.UUID
	Entries     []Entry
}

// Batches lists a feed's batches from the one at start on, with their entries at
// the positions from and up to, but not including, to.
func (b Bulk) Batches(ctx context.Context, feed string, start, from, to int64) ([]Batch, error) {
	const slice = `[greatest($3::bigint - start, 0)::integer + 1 : ($4::bigint - start)::integer]`
	return pg.Read(ctx, b.on, pg.Quick, `
		SELECT start, size, token, ids`+slice+`, coalesce(to_json(tenants`+slice+`), 'null') FROM chiidem_feed_batches
		WHERE tenant = $1::text AND start >= $2::bigint AND start < $4::bigint ORDER BY start`,
		func(rows *sql.Rows) (batch Batch, err error) {
			var ids uuids
			var tenantsJSON []byte
			var tenants []string
			err = rows.Scan(&batch.Start, &batch.Size, &batch.Token, &ids, &tenantsJSON)
			err = errors.Join(err, json.Unmarshal(tenantsJSON, &tenants))
			for i, id := range ids {
				if batch.Entries = append(batch.Entries, Entry{feed, id}); i < len(tenants) {
					batch.Entries[i].Tenant = tenants[i]
				}
			}
			return batch, err
		}, pg.Text(feed), pg.Int(start), pg.Int(from), pg.Int(to))
}

// Extend gives the oldest of each tenant's committed receipts that have no place
// the next places in its feed, and reports whether more may be waiting.
func (b Bulk) Extend(ctx context.Context, tenants ...string) (more bool, err error) {
	if len(tenants) == 0 {
		return false, nil
	}
	err = b.transact(ctx, func(b Bulk) error {
		waiting, err := eachOf(ctx, b, tenants, func(tenant string) (string, pg.Value) { return tenant, pg.UUID(uuid.New()) },
			"uuid", feedExtend, scanOne[bool])
		more = slices.Contains(waiting, true)
		return err
	})
	return more, err
}

// A receipt after the feed's latest has no place, whether it is older than the
// queue or not. Up to the latest, only one that is still queued has none: it
// committed late. Of two who extend a feed from the same end, the primary key
// lets one win, and only the winner takes from the queue. It goes by ID, because on
// Citus the DELETE has a later snapshot; the range only spares it the rest of the
// queue, and IS TRUE keeps the test a hash table.
var feedExtend = fmt.Sprintf(`
	WITH found AS (
		SELECT @tenant COLLATE "C" AS tenant, given.value AS token, coalesce(head.start + head.size, 0) AS start,
			head.latest_at, head.latest_id, next.ats, next.ids, next.size
		FROM @given
		LEFT JOIN LATERAL (
			SELECT start, size, latest_at, latest_id FROM chiidem_feed_batches WHERE tenant = @tenant ORDER BY start DESC LIMIT 1
		) head ON true,
		LATERAL (
			SELECT array_agg(at ORDER BY at, id) AS ats, array_agg(id ORDER BY at, id) AS ids, count(*)::integer AS size FROM (
				(SELECT at, id FROM chiidem_feed_queue
					WHERE tenant = @tenant AND (at, id) <= (head.latest_at, head.latest_id) ORDER BY at, id LIMIT %[1]d)
				UNION ALL
				(SELECT at, id FROM chiidem_receipts
					WHERE tenant = @tenant AND (at, id) > (coalesce(head.latest_at, '-infinity'), coalesce(head.latest_id, given.value))
					ORDER BY at, id LIMIT %[1]d)
				ORDER BY at, id LIMIT %[1]d) waiting
		) next
		WHERE next.size > 0
	), placed AS (
		INSERT INTO chiidem_feed_batches (tenant, start, token, size, ids, copied, latest_at, latest_id)
		SELECT tenant, start, token, size, ids, false, greatest(latest_at, ats[size]),
			CASE WHEN (latest_at, latest_id) > (ats[size], ids[size]) THEN latest_id ELSE ids[size] END
		FROM found ORDER BY tenant
		ON CONFLICT DO NOTHING
		RETURNING tenant
	), taken AS (
		DELETE FROM chiidem_feed_queue q USING (
			SELECT tenant, ats[1] AS first_at, ats[size] AS last_at, ids[size] AS last_id FROM found JOIN placed USING (tenant) OFFSET 0) given
		WHERE q.tenant = @tenant AND q.at >= given.first_at AND (q.at, q.id) <= (given.last_at, given.last_id)
			AND (q.id IN (SELECT unnest(ids) FROM found)) IS TRUE
	)
	SELECT size = %[1]d OR tenant NOT IN (SELECT tenant FROM placed) FROM found`, BatchSize)

// ReceiptsOf returns those of the entries' receipts that exist, in any order.
func (b Bulk) ReceiptsOf(ctx context.Context, entries []Entry) ([]Receipt, error) {
	// OFFSET keeps it a look-up by key, whatever the statistics say.
	return eachOf(ctx, b, entries, func(e Entry) (string, pg.Value) { return e.Tenant, pg.UUID(e.ID) }, "uuid", `
		SELECT found.* FROM @given, LATERAL (`+selectReceipts("@tenant", "tenant = @tenant AND id = given.value OFFSET 0")+`) found`, scanReceipt)
}

// PruneMark returns a number that changes whenever receipts of a feed are pruned.
func (b Bulk) PruneMark(ctx context.Context, feed string) (int64, error) {
	if feed == AllTenants { // a plain sum could return to an earlier value when a tenant is removed
		return pg.One(pg.Read(ctx, b.on, pg.Slow,
			`SELECT coalesce(sum(hashtext(pruned || ' ' || tenant)), 0)::bigint FROM chiidem_feeds WHERE pruned > 0`, scanOne[int64]))
	}
	return pg.One(pg.Read(ctx, b.on, pg.Quick,
		`SELECT coalesce(max(pruned), 0) FROM chiidem_feeds WHERE tenant = $1::text`, scanOne[int64], pg.Text(feed)))
}

// uuids reads a uuid[], which both drivers hand over as text.
type uuids []uuid.UUID

func (ids *uuids) Scan(src any) error {
	var text sql.NullString
	err := text.Scan(src)
	for element := range strings.FieldsFuncSeq(text.String, func(r rune) bool { return r == '{' || r == ',' || r == '}' }) {
		id, bad := uuid.Parse(element)
		*ids, err = append(*ids, id), cmp.Or(err, bad)
	}
	return err
}
