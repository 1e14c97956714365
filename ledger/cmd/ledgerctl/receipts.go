package main

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger"
)

const noteLength = 120

var receiptLayout = layout[ledger.Receipt]{
	table: columns[ledger.Receipt]{
		[]string{"AT", "DISPOSITION", "ACTION", "KEY", "ENTITY", "REQUEST", "NOTE"},
		func(r ledger.Receipt) []string {
			return []string{moment(r.At), string(r.Disposition), r.Action, r.Key, r.EntityKey, r.RequestID, clip(note(r), noteLength)}
		},
	},
	csv: columns[ledger.Receipt]{
		[]string{
			"id", "tenant", "idempotency_key", "entity_key", "action", "disposition", "ok", "plan_id",
			"request_id", "duplicate_of", "payload_mismatch", "result", "error", "reason", "at", "erased_at", "erased_reason",
		},
		func(r ledger.Receipt) []string {
			erasedAt := ""
			if !r.ErasedAt.IsZero() {
				erasedAt = instant(r.ErasedAt)
			}
			return []string{
				r.ID.String(), r.Tenant, r.Key, r.EntityKey, r.Action, string(r.Disposition), strconv.FormatBool(r.OK), r.PlanID,
				r.RequestID, idOrEmpty(r.DuplicateOf), strconv.FormatBool(r.PayloadMismatch), string(r.Result), r.Error, r.Reason, instant(r.At),
				erasedAt, r.ErasedReason,
			}
		},
	},
}

// note is what sets a receipt apart. A plain DEDUP only repeats the first result.
func note(r ledger.Receipt) string {
	parts := []string{r.Reason, r.Error}
	if !r.ErasedAt.IsZero() {
		parts = append(parts, "erased at "+moment(r.ErasedAt)+": "+r.ErasedReason)
	}
	if r.PayloadMismatch {
		parts = append(parts, "payload differs from the first")
	}
	if r.Disposition != ledger.Dedup || isLate(r) {
		parts = append(parts, string(r.Result))
	}
	return strings.Join(slices.DeleteFunc(parts, isEmpty), "; ")
}

// isLate reports an attempt that succeeded after another was recorded.
func isLate(r ledger.Receipt) bool { return r.Disposition == ledger.Dedup && r.Reason != "" }

func idOrEmpty(id uuid.NullUUID) string {
	if !id.Valid {
		return ""
	}
	return id.UUID.String()
}

func (j *job) query() (ledger.Query, error) {
	q := ledger.Query{Tenant: j.flags["tenant"]}
	for _, o := range options {
		if o.filter == "" {
			continue
		}
		if err := q.Set(o.filter, j.flags[o.name]); err != nil {
			return q, err
		}
	}
	return q, nil
}

func listReceipts(ctx context.Context, j *job) error {
	q, err := j.query()
	if err != nil {
		return err
	}
	limit, err := j.flags.limit()
	if err != nil {
		return err
	}
	if err := j.open(ctx); err != nil {
		return err
	}
	return j.eachReceipt(ctx, q, limit, newList(j, receiptLayout).print)
}

// eachReceipt hands up to limit receipts to use, a page at a time.
func (j *job) eachReceipt(ctx context.Context, q ledger.Query, limit int, use func(...ledger.Receipt) error) error {
	return eachPage(j, limit, use, func(size int, cursor string) ([]ledger.Receipt, string, error) {
		q.Limit, q.Cursor = size, cursor
		page, err := j.ledger.Receipts(ctx, q)
		return page.Receipts, page.NextCursor, err
	})
}

// count is ledger.Count with its names in JSON.
type count struct {
	Disposition ledger.Disposition `json:"disposition"`
	Start       time.Time          `json:"start,omitzero"`
	First       time.Time          `json:"first"`
	Last        time.Time          `json:"last"`
	Receipts    int64              `json:"receipts"`
}

// countLayout begins with the start of each span when time is divided.
func countLayout(divided bool) layout[count] {
	from := 1
	if divided {
		from = 0
	}
	cells := func(stamp func(time.Time) string) func(count) []string {
		return func(c count) []string {
			return []string{stamp(c.Start), string(c.Disposition), strconv.FormatInt(c.Receipts, 10), stamp(c.First), stamp(c.Last)}[from:]
		}
	}
	return layout[count]{
		table: columns[count]{[]string{"START", "DISPOSITION", "RECEIPTS", "FIRST", "LAST"}[from:], cells(moment)},
		csv:   columns[count]{[]string{"start", "disposition", "receipts", "first", "last"}[from:], cells(instant)},
	}
}

func countReceipts(ctx context.Context, j *job) error {
	q, err := j.query()
	if err != nil {
		return err
	}
	step, err := j.flags.duration("step", 0)
	if err != nil {
		return err
	}
	if err := j.open(ctx); err != nil {
		return err
	}
	counts, err := j.counts(ctx, q, step)
	if err != nil {
		return err
	}
	return newList(j, countLayout(step != 0)).print(counts...)
}

func (j *job) counts(ctx context.Context, q ledger.Query, step time.Duration) ([]count, error) {
	found, err := j.ledger.Counts(ctx, q, step)
	counts := make([]count, len(found))
	for i, c := range found {
		counts[i] = count(c)
	}
	return counts, err
}
