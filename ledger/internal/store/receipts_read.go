package store

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Filter chooses a tenant's receipts. Fields that are zero choose all.
type Filter struct {
	Tenant, Key, EntityKey, Action, PlanID, RequestID, Disposition string
	ID, DuplicateOf                                                uuid.UUID
	OK, PayloadMismatch                                            *bool
	// Since is inclusive and Until exclusive.
	Since, Until time.Time
	// BeforeID and BeforeAt are the last receipt of the page before.
	BeforeID uuid.UUID
	BeforeAt time.Time
}

// where returns the filter as a condition, whose $1 is the tenant.
func (f *Filter) where() (string, []pg.Value) {
	var terms []string
	var args []pg.Value
	// Each term is given the next two numbers, so one that uses only the first says %[1]d.
	add := func(set bool, term string, values ...pg.Value) {
		if set {
			terms, args = append(terms, fmt.Sprintf(term, len(args)+1, len(args)+2)), append(args, values...)
		}
	}
	add(true, "tenant = $%[1]d::text", pg.Text(f.Tenant))
	add(f.Key != "", "idempotency_key = $%[1]d::text", pg.Text(f.Key))
	add(f.EntityKey != "", "entity_key = $%[1]d::text", pg.Text(f.EntityKey))
	add(f.Action != "", "action = $%[1]d::text", pg.Text(f.Action))
	add(f.PlanID != "", "plan_id = $%[1]d::text", pg.Text(f.PlanID))
	add(f.RequestID != "", "request_id = $%[1]d::text", pg.Text(f.RequestID))
	add(f.Disposition != "", "disposition = $%[1]d::text", pg.Text(f.Disposition))
	add(f.ID != uuid.Nil, "id = $%[1]d::uuid", pg.UUID(f.ID))
	add(f.DuplicateOf != uuid.Nil, "duplicate_of = $%[1]d::uuid", pg.UUID(f.DuplicateOf))
	add(f.OK != nil, "ok = $%[1]d::boolean", pg.Bool(f.OK != nil && *f.OK))
	add(f.PayloadMismatch != nil, "payload_mismatch = $%[1]d::boolean", pg.Bool(f.PayloadMismatch != nil && *f.PayloadMismatch))
	// The database counts microseconds, so a finer bound is rounded up.
	add(!f.Since.IsZero(), "at >= $%[1]d::timestamptz", pg.Time(f.Since.Add(time.Microsecond-1)))
	add(!f.Until.IsZero(), "at < $%[1]d::timestamptz", pg.Time(f.Until.Add(time.Microsecond-1)))
	add(f.BeforeID != uuid.Nil, "(at, id) < ($%d::timestamptz, $%d::uuid)", pg.Time(f.BeforeAt), pg.UUID(f.BeforeID))
	return strings.Join(terms, " AND "), args
}

// Receipts lists up to limit receipts, newest first.
func (s Store) Receipts(ctx context.Context, f Filter, limit int) ([]Receipt, error) {
	where, args := f.where()
	return pg.Read(ctx, s.on, pg.Quick, selectReceipts("$1::text", fmt.Sprintf("%s ORDER BY at DESC, id DESC LIMIT $%d::bigint", where, len(args)+1))+
		" ORDER BY r.at DESC, r.id DESC", scanReceipt, append(args, pg.Int(int64(limit)))...)
}

// selectReceipts reads the receipts of tenant that where chooses. A DEDUP borrows
// its first receipt's result instead of storing a copy, and so its erasure too.
func selectReceipts(tenant, where string) string {
	return `
		SELECT r.id, r.tenant, r.idempotency_key, coalesce(r.entity_key, ''), r.action, r.disposition, r.ok,
			coalesce(r.plan_id, ''), coalesce(r.request_id, ''), r.duplicate_of, r.payload_mismatch,
			coalesce(r.result, borrowed.result), coalesce(r.error, ''), coalesce(r.reason, ''), r.at,
			coalesce(r_erased.at, borrowed.at), coalesce(r_erased.reason, borrowed.reason, '')
		FROM (SELECT * FROM chiidem_receipts WHERE ` + where + `) r CROSS JOIN ` + erasureOf("r") + `
		LEFT JOIN LATERAL (
			SELECT first.result, first_erased.* FROM chiidem_receipts first, ` + erasureOf("first") + `
			WHERE first.tenant = ` + tenant + ` AND first.id = r.duplicate_of
				AND r.disposition = 'DEDUP' AND r.result IS NULL AND r_erased.at IS NULL OFFSET 0
		) borrowed ON true`
}

// erasureOf is the table "name_erased" (at, reason) beside the receipt name. It
// works on any schema: where a receipt lacks the columns, the outer ones are meant.
func erasureOf(name string) string {
	return `LATERAL (SELECT own.* FROM (SELECT NULL::timestamptz, NULL::text) absent (erased_at, erased_reason),
		LATERAL (SELECT erased_at, erased_reason FROM (SELECT ` + name + `.*) receipt) own) ` + name + `_erased (at, reason)`
}

func scanReceipt(rows *sql.Rows) (r Receipt, err error) {
	err = rows.Scan(&r.ID, &r.Tenant, &r.Key, &r.EntityKey, &r.Action, &r.Disposition, &r.OK, &r.PlanID, &r.RequestID,
		&r.DuplicateOf, &r.PayloadMismatch, &r.Result, &r.Error, &r.Reason, &r.At, &r.Erased.At, &r.Erased.Reason)
	return r, err
}

// Count is the number of receipts with one disposition in one span of time.
type Count struct {
	Disposition string
	Start       sql.NullTime
	First, Last time.Time
	Receipts    int64
}

// Counts counts receipts in spans of step, or in one span if step is zero.
func (s Store) Counts(ctx context.Context, f Filter, step time.Duration) ([]Count, error) {
	where, args := f.where()
	return pg.Read(ctx, s.on, pg.Slow, fmt.Sprintf(`
		SELECT date_bin(nullif($%d::interval, '0'), at, 'epoch'), disposition, min(at), max(at), count(*)
		FROM chiidem_receipts WHERE %s GROUP BY 1, 2 ORDER BY 1, 2`, len(args)+1, where),
		func(rows *sql.Rows) (c Count, err error) {
			err = rows.Scan(&c.Start, &c.Disposition, &c.First, &c.Last, &c.Receipts)
			return c, err
		}, append(args, pg.Interval(step))...)
}
