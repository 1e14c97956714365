package main

import (
	"context"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"

	"github.com/chiidem/idempotency/ledger"
)

// printPages reports what the first and the last page of each filter cost, and
// fails if one of them scans the table.
func (b *bench) printPages(ctx context.Context, p product) error {
	// With one connection the ledger reads inside our transaction, whose counters we can see.
	db, err := b.cluster.connect(b.drivers[0], p.dsn)
	if err != nil {
		return err
	}
	db.SetMaxOpenConns(1)
	led, err := b.cluster.open(ctx, db)
	if err != nil {
		return err
	}
	var id uuid.UUID
	err = db.GetContext(ctx, &id, `SELECT id FROM chiidem_receipts WHERE duplicate_of IS NOT NULL ORDER BY at OFFSET $1 LIMIT 1`, b.records/2)
	if err != nil {
		return err
	}
	middle, err := led.Receipt(ctx, filledTenant, id)
	if err != nil {
		return err
	}

	fmt.Fprint(b.out, "\n| Filter | First page | Index entries read | Last page | Index entries read |\n|---|--:|--:|--:|--:|\n")
	for _, f := range filtersAround(middle) {
		first := ledger.Query{Tenant: filledTenant}
		if err := first.Set(f.name, f.value); err != nil {
			return err
		}
		last := first
		if last.Cursor, err = lastCursor(ctx, db, led, f.condition); err != nil {
			return err
		}
		fmt.Fprintf(b.out, "| %s=%.12s |", f.name, f.value)
		for _, q := range []ledger.Query{first, last} {
			took, entries, err := pageCost(ctx, led, q)
			if err != nil {
				return fmt.Errorf("filter %s: %w", f.name, err)
			}
			fmt.Fprintf(b.out, " %s | %s |", milliseconds(took), thousands(entries))
		}
		fmt.Fprintln(b.out)
	}
	return nil
}

// filter is a name and value for Query.Set, and the same in SQL.
type filter struct{ name, value, condition string }

func filtersAround(r ledger.Receipt) []filter {
	compare := func(name, operator, value string) filter {
		return filter{name, value, operator + pq.QuoteLiteral(value)}
	}
	equal := func(name, value string) filter { return compare(name, name+" = ", value) }
	at := r.At.Format(time.RFC3339Nano)
	return []filter{
		{"limit", "20", "true"}, compare("since", "at >= ", at), compare("until", "at < ", at),
		equal("idempotency_key", r.Key), equal("entity_key", r.EntityKey), equal("action", r.Action),
		equal("plan_id", r.PlanID), equal("request_id", r.RequestID), equal("duplicate_of", r.DuplicateOf.UUID.String()),
		equal("disposition", "DEDUP"), equal("disposition", "FAILED"), equal("ok", "true"), equal("ok", "false"),
		equal("payload_mismatch", "true"), equal("payload_mismatch", "false"),
	}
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

func pageCost(ctx context.Context, led *ledger.Ledger, q ledger.Query) (took time.Duration, entries int64, err error) {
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
