package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Page is part of a list of receipts.
type Page struct {
	Receipts []Receipt
	// NextCursor is empty on the last page.
	NextCursor string
}

// Receipts lists the receipts that q chooses, newest first. Following
// NextCursor shows each receipt that existed at the start exactly once.
func (l *Ledger) Receipts(ctx context.Context, q Query) (Page, error) {
	limit := cmp.Or(q.Limit, defaultLimit)
	if limit < 1 || limit > maxLimit {
		return Page{}, invalid("limit must be from 1 to %d, not %d", maxLimit, limit)
	}
	after := ""
	if q.Cursor != "" {
		c, err := parseCursor(q.Cursor)
		if err != nil {
			return Page{}, err
		}
		if !q.Since.IsZero() && !c.since().IsZero() {
			q.Since = c.since()
		}
		after = fmt.Sprintf(" AND (at, id) < (%s, '%s')", pg.Time(c.at()), c.ID)
	}
	where, err := l.condition(ctx, q)
	if err != nil {
		return Page{}, err
	}
	found, err := l.receipts(ctx, q.Tenant, where+after, limit+1)
	if len(found) <= limit {
		return Page{Receipts: found}, err
	}
	return Page{Receipts: found[:limit], NextCursor: newCursor(found[limit-1], q.Since).String()}, nil
}

// condition is q.where, with a key added to DuplicateOf: duplicates share their
// first receipt's key, whose index then serves this filter too.
func (l *Ledger) condition(ctx context.Context, q Query) (string, error) {
	if q.DuplicateOf != uuid.Nil && q.Key == "" {
		first, err := l.Receipt(ctx, q.Tenant, q.DuplicateOf)
		if errors.Is(err, ErrNotFound) {
			_, err = q.where()
			return "false", err
		}
		if err != nil {
			return "", err
		}
		q.Key = first.Key
	}
	return q.where()
}

// Receipt returns one of a tenant's receipts, or [ErrNotFound].
func (l *Ledger) Receipt(ctx context.Context, tenant string, id uuid.UUID) (Receipt, error) {
	if err := checkTenant(tenant); err != nil {
		return Receipt{}, err
	}
	found, err := l.receipts(ctx, tenant, fmt.Sprintf("tenant = %s AND id = '%s'", pg.Text(tenant), id), 1)
	if err != nil {
		return Receipt{}, err
	}
	if len(found) == 0 {
		return Receipt{}, fmt.Errorf("%w: receipt %s", ErrNotFound, id)
	}
	return found[0], nil
}

// A DEDUP receipt borrows its first receipt's result instead of storing a copy.
func (l *Ledger) receipts(ctx context.Context, tenant, where string, limit int) ([]Receipt, error) {
	return read(ctx, l, pg.Quick, "read receipts", fmt.Sprintf(`
		SELECT id, tenant, idempotency_key, coalesce(entity_key, ''), action, disposition, ok,
			coalesce(plan_id, ''), coalesce(request_id, ''), duplicate_of, payload_mismatch,
			CASE WHEN result IS NOT NULL OR disposition <> 'DEDUP' THEN result ELSE (
				SELECT first.result FROM chiidem_receipts first WHERE first.tenant = %s AND first.id = r.duplicate_of) END,
			coalesce(error, ''), coalesce(reason, ''), at
		FROM chiidem_receipts r WHERE %s ORDER BY at DESC, id DESC LIMIT %d`, pg.Text(tenant), where, limit),
		func(rows *sql.Rows) (r Receipt, err error) {
			err = rows.Scan(&r.ID, &r.Tenant, &r.Key, &r.EntityKey, &r.Action, &r.Disposition, &r.OK,
				&r.PlanID, &r.RequestID, &r.DuplicateOf, &r.PayloadMismatch, (*[]byte)(&r.Result), &r.Error, &r.Reason, &r.At)
			r.At = r.At.UTC()
			return r, err
		})
}

// Count is the number of receipts with one disposition in one span of time.
type Count struct {
	Disposition Disposition
	// Start is where the span begins, and zero when time is not divided.
	Start time.Time
	// First and Last are the times of the oldest and the newest receipt.
	First, Last time.Time
	Receipts    int64
}

// Counts counts the receipts that q chooses, by disposition and by spans of
// step that are aligned to the Unix epoch, oldest first. A step of zero gives
// totals. It reads every receipt that it counts, and ignores Limit and Cursor.
func (l *Ledger) Counts(ctx context.Context, q Query, step time.Duration) ([]Count, error) {
	start := "NULL::timestamptz"
	if step != 0 {
		if err := atLeast("the step of Counts", step, time.Microsecond); err != nil {
			return nil, err
		}
		start = fmt.Sprintf("date_bin(%s, at, 'epoch')", pg.Interval(step))
	}
	where, err := l.condition(ctx, q)
	if err != nil {
		return nil, err
	}
	return read(ctx, l, pg.Slow, "count receipts",
		"SELECT "+start+", disposition, min(at), max(at), count(*) FROM chiidem_receipts WHERE "+where+" GROUP BY 1, 2 ORDER BY 1, 2",
		func(rows *sql.Rows) (c Count, err error) {
			var start sql.NullTime
			err = rows.Scan(&start, &c.Disposition, &c.First, &c.Last, &c.Receipts)
			c.Start, c.First, c.Last = start.Time.UTC(), c.First.UTC(), c.Last.UTC()
			return c, err
		})
}

// read sees what is committed; in the transaction that holds a pool's only
// connection, it sees what that transaction does.
func read[T any](ctx context.Context, l *Ledger, cost pg.Cost, doing, query string, scan func(*sql.Rows) (T, error)) (rows []T, err error) {
	if only := l.onlyConnection(ctx); only != nil {
		rows, err = inTurn(ctx, only, func(tx *pg.Tx) ([]T, error) { return pg.Query(tx, scan, pg.SQL(query)) })
	} else {
		rows, err = pg.Read(ctx, l.pool, cost, query, scan)
	}
	return rows, unavailable(doing, err)
}
