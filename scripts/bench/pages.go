package main

import (
	"context"
	"fmt"
	"time"

	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"

	"github.com/chiidem/idempotency/ledger"
)

// printPages reports what the first and the last page of each filter cost, and
// fails if one of them scans the table.
func (b *bench) printPages(ctx context.Context, p product) error {
	// With one connection the ledger reads inside our transaction, whose counters we can see.
	db, err := b.cluster.connect(p.name)
	if err != nil {
		return err
	}
	db.SetMaxOpenConns(1)
	led, err := b.cluster.open(ctx, db)
	if err != nil {
		return err
	}
	middle := map[string]any{}
	err = db.QueryRowxContext(ctx, `
		SELECT idempotency_key, entity_key, action, plan_id, request_id, duplicate_of::text, to_json(at) #>> '{}' AS at
		FROM chiidem_receipts WHERE duplicate_of IS NOT NULL ORDER BY chiidem_receipts.at OFFSET $1 LIMIT 1`, b.records/2).MapScan(middle)
	if err != nil {
		return err
	}
	filters := [][3]string{
		{"limit", "20", "true"},
		{"since", fmt.Sprint(middle["at"]), fmt.Sprintf("at >= '%s'", middle["at"])},
		{"until", fmt.Sprint(middle["at"]), fmt.Sprintf("at < '%s'", middle["at"])},
	}
	equal := func(column, value string) {
		filters = append(filters, [3]string{column, value, column + " = " + pq.QuoteLiteral(value)})
	}
	for _, column := range []string{"idempotency_key", "entity_key", "action", "plan_id", "request_id", "duplicate_of"} {
		equal(column, fmt.Sprint(middle[column]))
	}
	for _, f := range [][2]string{
		{"disposition", "DEDUP"}, {"disposition", "FAILED"}, {"ok", "true"}, {"ok", "false"},
		{"payload_mismatch", "true"}, {"payload_mismatch", "false"},
	} {
		equal(f[0], f[1])
	}

	fmt.Fprint(b.out, "\n| Filter | First page | Index entries read | Last page | Index entries read |\n|---|--:|--:|--:|--:|\n")
	for _, f := range filters {
		first := ledger.Query{Tenant: filledTenant}
		if err := first.Set(f[0], f[1]); err != nil {
			return err
		}
		last := first
		if last.Cursor, err = lastCursor(ctx, db, led, f[2]); err != nil {
			return err
		}
		fmt.Fprintf(b.out, "| %s=%.12s |", f[0], f[1])
		for _, q := range []ledger.Query{first, last} {
			took, entries, err := pageCost(ctx, db, led, q)
			if err != nil {
				return fmt.Errorf("filter %s: %w", f[0], err)
			}
			fmt.Fprintf(b.out, " %s | %s |", milliseconds(took), thousands(entries))
		}
		fmt.Fprintln(b.out)
	}
	return nil
}

// lastCursor returns a cursor that has the oldest 20 matches after it, or none
// when there are no more than those.
func lastCursor(ctx context.Context, db *sqlx.DB, led *ledger.Ledger, condition string) (string, error) {
	var at []time.Time
	err := db.SelectContext(ctx, &at, fmt.Sprintf(
		"SELECT at FROM chiidem_receipts WHERE tenant = '%s' AND %s ORDER BY at OFFSET 20 LIMIT 1", filledTenant, condition))
	if err != nil || len(at) == 0 {
		return "", err
	}
	page, err := led.Receipts(ctx, ledger.Query{Tenant: filledTenant, Until: at[0].Add(time.Microsecond), Limit: 1})
	return page.NextCursor, err
}

func pageCost(ctx context.Context, db *sqlx.DB, led *ledger.Ledger, q ledger.Query) (took time.Duration, entries int64, err error) {
	const counters = `
		SELECT pg_stat_get_xact_numscans('chiidem_receipts'::regclass) AS scans, sum(pg_stat_get_xact_tuples_returned(indexrelid)) AS entries
		FROM pg_index WHERE indrelid = 'chiidem_receipts'::regclass`
	var before, after struct{ Scans, Entries int64 }
	err = led.Transact(ctx, func(ctx context.Context, tx *sqlx.Tx) error {
		if err := tx.GetContext(ctx, &before, counters); err != nil {
			return err
		}
		start := time.Now()
		if _, err := led.Receipts(ctx, q); err != nil {
			return err
		}
		took = time.Since(start)
		return tx.GetContext(ctx, &after, counters)
	})
	if err == nil && after.Scans > before.Scans {
		err = fmt.Errorf("a page with cursor %q scanned the whole table", q.Cursor)
	}
	return took, after.Entries - before.Entries, err
}
