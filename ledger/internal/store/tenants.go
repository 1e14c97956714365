package store

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Table is a table of tenants' rows.
type Table struct {
	Name string
	// Records says that its rows are a tenant's records, not the ledger's notes on them.
	Records bool
	// key, of the type kind, follows the tenant in the primary key.
	key, kind string
	since     int64
}

// TenantTables lists the tables in the order in which a tenant leaves them. Receipts
// go before their feed, or a follower would give them places again, and before
// actions, so that a key stays blocked until the end.
func TenantTables(version int64) []Table {
	return slices.DeleteFunc([]Table{
		{"chiidem_plans", true, "id", "text", 2},
		{"chiidem_feed_queue", false, "at", "timestamptz", 3},
		{"chiidem_receipts", true, "id", "uuid", 1},
		{"chiidem_feed_batches", false, "start", "bigint", 3},
		{"chiidem_actions", true, "idempotency_key", "text", 1},
		{"chiidem_requests", true, "id", "bytea", 1},
		{"chiidem_leases", false, "owner", "uuid", 1},
		{"chiidem_feeds", false, "pruned", "bigint", 3},
	}, func(t Table) bool { return t.since > version })
}

// Tenants lists the next tenants after one that have records, and reports whether
// there may be more.
func (b Bulk) Tenants(ctx context.Context, version int64, after string) (tenants []string, more bool, err error) {
	return b.tenants(ctx, after, recordTables(version)...)
}

func recordTables(version int64) (names []string) {
	for _, t := range TenantTables(version) {
		if t.Records {
			names = append(names, t.Name)
		}
	}
	return names
}

// tenants reads a window of index entries, which holds many small tenants or the
// start of a large one. Citus has no recursive query to step from one to the next.
func (b Bulk) tenants(ctx context.Context, after string, tables ...string) (tenants []string, more bool, err error) {
	const window = 1000
	parts := make([]string, len(tables))
	for i, table := range tables {
		parts[i] = fmt.Sprintf(`(SELECT tenant FROM %s WHERE tenant > $1::text ORDER BY tenant LIMIT %d)`, table, window)
	}
	rows, err := pg.Read(ctx, b.on, pg.Slow,
		fmt.Sprintf(`SELECT tenant FROM (%s) found ORDER BY tenant LIMIT %d`, strings.Join(parts, " UNION ALL "), window), scanOne[string], pg.Text(after))
	return slices.Compact(rows), len(rows) == window, err
}

// HasRecords reports whether a tenant has any.
func (b Bulk) HasRecords(ctx context.Context, version int64, tenant string) (bool, error) {
	const where = ` WHERE tenant = $1::text)`
	return pg.One(pg.Read(ctx, b.on, pg.Slow,
		`SELECT EXISTS (SELECT FROM `+strings.Join(recordTables(version), where+` OR EXISTS (SELECT FROM `)+where, scanOne[bool], pg.Text(tenant)))
}

// Remove deletes, or in a dry run only counts, the next of a tenant's rows whose
// keys come after one. It returns how many and the last key. The first is "".
func (b Bulk) Remove(ctx context.Context, t Table, tenant, after string, dryRun bool) (n int, last string, err error) {
	// JSON spells a key in one way, whatever the session's settings are.
	const count = ` SELECT count(*), coalesce((SELECT to_json(key) #>> '{}' FROM found ORDER BY key DESC LIMIT 1), '') FROM found`
	next := fmt.Sprintf(`SELECT %[2]s AS key FROM %[1]s WHERE tenant = $1::text AND ($2::text IS NULL OR %[2]s > $2::text::%[3]s) ORDER BY %[2]s LIMIT %[4]d`,
		t.Name, t.key, t.kind, step)
	type tally struct {
		rows int
		last string
	}
	var done tally
	run := func(b Bulk, found string) (err error) {
		done, err = pg.One(pg.Read(ctx, b.on, pg.Slow, `WITH found AS (`+found+`)`+count, func(rows *sql.Rows) (t tally, err error) {
			err = rows.Scan(&t.rows, &t.last)
			return t, err
		}, pg.Text(tenant), pg.TextOrNull(after)))
		return err
	}
	if dryRun {
		err = run(b, next)
	} else {
		err = b.erasing(ctx, func(b Bulk) error {
			return run(b, fmt.Sprintf(`DELETE FROM %s WHERE tenant = $1::text AND %[2]s = ANY (ARRAY(%s)) RETURNING %[2]s AS key`, t.Name, t.key, next))
		})
	}
	if err != nil {
		return 0, "", err
	}
	return done.rows, done.last, nil
}

// Unname takes a tenant's name out of the next batches, from start on, of the feed
// of all tenants. It returns where to go on, and whether to.
func (b Bulk) Unname(ctx context.Context, tenant string, start int64) (next int64, more bool, err error) {
	next = start + 20*BatchSize
	_, err = b.change(ctx, `
		WITH unnamed AS (
			UPDATE chiidem_feed_batches SET tenants = array_replace(tenants, $1::text, NULL)
			WHERE tenant = '' AND start >= $2::bigint AND start < $3::bigint AND $1::text = ANY (tenants)
			RETURNING start
		), unreached AS (
			DELETE FROM chiidem_feeds WHERE tenant = '' AND reached = $1::text)
		SELECT count(*) FROM unnamed`, pg.Text(tenant), pg.Int(start), pg.Int(next))
	if err != nil {
		return start, false, err
	}
	end, err := b.end(ctx)
	return next, next < end, err
}
