package ledger

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// Page is part of a list of receipts.
type Page struct {
	Receipts []Receipt
	// NextCursor is empty on the last page of a list. A feed has no last page.
	NextCursor string
}

// Receipts lists the receipts that q chooses, newest first. Following
// NextCursor shows each receipt that existed at the start exactly once.
func (l *Ledger) Receipts(ctx context.Context, q Query) (Page, error) {
	limit := cmp.Or(q.Limit, defaultLimit)
	if limit < 1 || limit > maxLimit {
		return Page{}, invalid("limit must be from 1 to %d, not %d", maxLimit, limit)
	}
	var last cursor
	if q.Cursor != "" {
		var err error
		if last, err = parseCursor(q.Cursor); err != nil {
			return Page{}, err
		}
		if !q.Since.IsZero() && !last.since().IsZero() {
			q.Since = last.since()
		}
	}
	f, ok, err := l.filter(ctx, q)
	if !ok {
		return Page{}, err
	}
	f.BeforeID, f.BeforeAt = last.ID, last.at()
	found, err := l.receipts(ctx, f, limit+1)
	if len(found) <= limit {
		return Page{Receipts: found}, err
	}
	return Page{Receipts: found[:limit], NextCursor: newCursor(found[limit-1], q.Since).String()}, nil
}

// Receipt returns one of a tenant's receipts, or [ErrNotFound].
func (l *Ledger) Receipt(ctx context.Context, tenant string, id uuid.UUID) (Receipt, error) {
	var found []Receipt
	err := checkTenant(tenant)
	if err == nil && id != uuid.Nil {
		found, err = l.receipts(ctx, store.Filter{Tenant: tenant, ID: id}, 1)
	}
	if len(found) == 0 {
		return Receipt{}, cmp.Or(err, fmt.Errorf("%w: receipt %s", ErrNotFound, id))
	}
	return found[0], nil
}

func (l *Ledger) receipts(ctx context.Context, f store.Filter, limit int) (found []Receipt, err error) {
	s, done, err := l.storeFor(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	rows, err := s.Receipts(ctx, f, limit)
	for _, r := range rows {
		found = append(found, receiptOf(r))
	}
	return found, unavailable("read receipts", err)
}

func receiptOf(r store.Receipt) Receipt {
	return Receipt{
		ID: r.ID, Tenant: r.Tenant, Key: r.Key, EntityKey: r.EntityKey, Action: r.Action, PlanID: r.PlanID, RequestID: r.RequestID,
		Disposition: Disposition(r.Disposition), Error: r.Error, Reason: r.Reason, OK: r.OK, PayloadMismatch: r.PayloadMismatch,
		Result: r.Result, DuplicateOf: r.DuplicateOf, At: r.At.UTC(), ErasedAt: r.Erased.At.Time.UTC(), ErasedReason: r.Erased.Reason,
	}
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
func (l *Ledger) Counts(ctx context.Context, q Query, step time.Duration) (counts []Count, err error) {
	if step != 0 && step < time.Microsecond {
		return nil, atLeast("the step of Counts", step, time.Microsecond)
	}
	f, ok, err := l.filter(ctx, q)
	if !ok {
		return nil, err
	}
	s, done, err := l.storeFor(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	rows, err := s.Counts(ctx, f, step)
	for _, c := range rows {
		counts = append(counts, Count{Disposition(c.Disposition), c.Start.Time.UTC(), c.First.UTC(), c.Last.UTC(), c.Receipts})
	}
	return counts, unavailable("count receipts", err)
}
