package page

import (
	"context"
	"errors"
	"slices"

	"github.com/chiidem/idempotency/ledger"
)

// story is all that is known of one key, whatever the other filters say.
type story struct {
	Key string
	ledger.KeyRecords
	// Deciding is the APPLIED receipt, or else the newest one, if there is any.
	Deciding *ledger.Receipt
	// The totals of the other dispositions.
	Dedup, Failed, Unknown, Conflict ledger.Count
	// Mismatches counts the DEDUP receipts that asked for something else.
	Mismatches int64
	// Late says that a DEDUP receipt is an attempt's own late success, and
	// Unchecked that there were too many to rule that out.
	Late, Unchecked bool
}

// HeaderOnly says that the key is a request's, and no action's.
func (s *story) HeaderOnly() bool { return s.Action == nil && s.Deciding == nil && len(s.Requests) > 0 }

// Verdict names the answer to "did it happen?". A key's receipts cannot tell
// alone, since an attempt in flight has none.
func (s *story) Verdict() string {
	switch {
	case s.Late:
		return "late"
	case s.Deciding != nil && s.Deciding.OK:
		return "applied"
	case s.Action != nil && s.Action.State == ledger.StateRunning:
		return "running"
	case s.Action != nil:
		return "unknown"
	case s.Deciding != nil:
		return "failed"
	case s.HeaderOnly():
		return "request"
	}
	return "absent"
}

func (h Handler) story(ctx context.Context, tenant, key string) (_ *story, err error) {
	s := &story{Key: key}
	if s.KeyRecords, err = h.Ledger.Inspect(ctx, tenant, key); err != nil {
		return nil, err
	}
	q := ledger.Query{Tenant: tenant, Key: key, Limit: 1}
	totals, err := h.Ledger.Counts(ctx, q, 0)
	if errors.Is(err, ledger.ErrInvalid) && len(s.Requests) > 0 {
		return s, nil // a header's key can be too long for an action
	}
	if err != nil {
		return nil, err
	}
	deciding := q
	for _, total := range totals {
		switch total.Disposition {
		case ledger.Applied:
			deciding.Disposition, deciding.Since = ledger.Applied, total.First
		case ledger.Dedup:
			s.Dedup = total
		case ledger.Failed:
			s.Failed = total
		case ledger.Unknown:
			s.Unknown = total
		case ledger.Conflict:
			s.Conflict = total
		}
	}
	page, err := h.Ledger.Receipts(ctx, deciding)
	if err != nil || len(page.Receipts) == 0 {
		return s, err
	}
	s.Deciding = &page.Receipts[0]
	if first := s.Deciding.DuplicateOf; first.Valid { // applied since the totals were read
		if *s.Deciding, err = h.Ledger.Receipt(ctx, tenant, first.UUID); err != nil {
			return nil, err
		}
	}
	if s.Action == nil && s.Deciding.Disposition == ledger.Unknown { // either since then, or its FAILED was pruned
		if s.KeyRecords, err = h.Ledger.Inspect(ctx, tenant, key); err != nil {
			return nil, err
		}
	}
	if s.Dedup.Receipts == 0 {
		return s, nil
	}
	return s, h.checkDuplicates(ctx, s, ledger.Query{Tenant: tenant, Key: key, Disposition: ledger.Dedup, Limit: 100})
}

// checkDuplicates looks for the DEDUP receipts that are more than a plain repeat.
func (h Handler) checkDuplicates(ctx context.Context, s *story, q ledger.Query) error {
	differing := q
	differing.PayloadMismatch = new(true)
	mismatches, err := h.Ledger.Counts(ctx, differing, 0)
	if len(mismatches) > 0 {
		s.Mismatches = mismatches[0].Receipts
	}
	// Only an attempt that was given up as UNKNOWN can report late.
	if err != nil || s.Unknown.Receipts == 0 {
		return err
	}
	for range 10 {
		page, err := h.Ledger.Receipts(ctx, q)
		s.Late = slices.ContainsFunc(page.Receipts, func(r ledger.Receipt) bool { return r.Reason != "" })
		if q.Cursor = page.NextCursor; err != nil || s.Late || q.Cursor == "" {
			return err
		}
	}
	s.Unchecked = true
	return nil
}
