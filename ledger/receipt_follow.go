package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// The errors that stop a follower until somebody looks.
var (
	// ErrCursorLost means that the feed no longer has the place that a cursor names:
	// the database was restored to an earlier time, or the tenant was removed. Follow
	// again from the start, and pass over the IDs that are known. It is an [ErrInvalid].
	ErrCursorLost = fmt.Errorf("%w: cursor lost", ErrInvalid)
	// ErrPruned means that receipts were pruned before the follower had read them.
	// The NextCursor that comes with it accepts the loss.
	ErrPruned = errors.New("receipts pruned")
)

const (
	defaultFollowLimit = 100
	maxFollowLimit     = 1000
	// maxFollowRounds bounds one call's way through receipts that are gone.
	maxFollowRounds = 100
)

// Follow returns a tenant's receipts after cursor, oldest first, each exactly once.
// One whose transaction commits late comes late, and holds up no other. The cursor
// "" is the start; limit is 1 to 1000, and zero means 100.
//
// There is always a NextCursor, to be stored together with what was made of the
// page. It stays valid for good, and after an error other than [ErrPruned] it is
// cursor itself. After a page that is not full, pause before asking again.
func (l *Ledger) Follow(ctx context.Context, tenant, cursor string, limit int) (Page, error) {
	if err := checkTenant(tenant); err != nil {
		return Page{NextCursor: cursor}, err
	}
	return l.follow(ctx, tenant, cursor, limit)
}

// FollowAll is like [Ledger.Follow], for every tenant. Each tenant's receipts
// come in the order that Follow gives them; there is no order between tenants.
func (l *Ledger) FollowAll(ctx context.Context, cursor string, limit int) (Page, error) {
	return l.follow(ctx, store.AllTenants, cursor, limit)
}

func (l *Ledger) follow(ctx context.Context, feed, cursor string, limit int) (Page, error) {
	f := follower{feed: feed, limit: cmp.Or(limit, defaultFollowLimit)}
	var err error
	if f.limit < 1 || f.limit > maxFollowLimit {
		err = invalid("limit must be from 1 to %d, not %d", maxFollowLimit, limit)
	} else if cursor != "" {
		f.place, err = parsePlace(feed, cursor)
	}
	if err == nil {
		f.store, err = l.bulk(ctx, feedSchema, "follow")
	}
	if err == nil && cursor == "" { // what is pruned already is no loss
		f.PruneMark, err = f.store.PruneMark(ctx, feed)
		err = inTx("read the feed", err)
	}
	if err == nil {
		err = f.fill(ctx)
	}
	switch {
	case errors.Is(err, ErrPruned):
		return Page{NextCursor: f.cursor(feed)}, err
	case err != nil:
		return Page{NextCursor: cursor}, err
	}
	return Page{Receipts: f.receipts, NextCursor: f.cursor(feed)}, nil
}

// follower gathers one page of a feed, which is a list of receipts' IDs that
// only grows. Whoever comes to its end adds those that have committed since.
type follower struct {
	store store.Bulk
	feed  string
	limit int
	place
	receipts  []Receipt
	passedGap bool
}

func (f *follower) fill(ctx context.Context) error {
	for round, more := 0, true; round < maxFollowRounds; round++ {
		atEnd, err := f.read(ctx)
		switch {
		case errors.Is(err, errGap):
			return nil
		case err != nil, len(f.receipts) == f.limit, atEnd && !more:
			return err
		case atEnd:
			if more, err = f.extend(ctx); err != nil {
				return inTx("extend the feed", err)
			}
		}
	}
	return nil
}

// errGap ends a page before receipts that were pruned, so that the next begins with them.
var errGap = errors.New("a gap follows")

// read adds the next receipts to the page, and moves the place past them.
func (f *follower) read(ctx context.Context) (atEnd bool, err error) {
	wanted := f.limit - len(f.receipts)
	if f.passedGap { // there are likely more
		wanted = maxFollowLimit
	}
	batches, err := f.store.Batches(ctx, f.feed, f.Start, f.Position, f.Position+int64(wanted))
	if err != nil {
		return false, inTx("read the feed", err)
	}
	if f.Position > 0 && (len(batches) == 0 || batches[0].Token != f.Token || f.Position > batches[0].Start+batches[0].Size) {
		return false, fmt.Errorf("%w: the database was restored to a time before it, or the tenant was removed; follow again from the start", ErrCursorLost)
	}
	var entries []store.Entry
	for _, b := range batches {
		entries = append(entries, b.Entries...)
	}
	atEnd = len(entries) < wanted
	entries = slices.DeleteFunc(entries, func(e store.Entry) bool { return e.Tenant == "" })
	found, mark, err := f.lookUp(ctx, entries)
	if err != nil {
		return false, inTx("read receipts", err)
	}
	for _, b := range batches {
		for _, e := range b.Entries {
			r, ok := found[e]
			switch {
			case len(f.receipts) == f.limit:
				return false, nil
			case ok:
				f.receipts = append(f.receipts, receiptOf(r))
			case e.Tenant == "" || mark == f.PruneMark:
				f.passedGap = true
			case len(f.receipts) > 0:
				return false, errGap
			default:
				f.PruneMark = mark
				return false, fmt.Errorf("%w before this follower had read them; to go on without them, use the cursor %s", ErrPruned, f.cursor(f.feed))
			}
			f.Start, f.Token, f.Position = b.Start, b.Token, f.Position+1
		}
	}
	return atEnd, nil
}

// lookUp returns the receipts of entries. If some are gone, mark tells whether any
// were pruned since the follower began.
func (f *follower) lookUp(ctx context.Context, entries []store.Entry) (found map[store.Entry]store.Receipt, mark int64, err error) {
	rows, err := f.store.ReceiptsOf(ctx, entries)
	found = make(map[store.Entry]store.Receipt, len(rows))
	for _, r := range rows {
		found[store.Entry{Tenant: r.Tenant, ID: r.ID}] = r
	}
	if err == nil && len(found) < len(entries) {
		mark, err = f.store.PruneMark(ctx, f.feed)
	}
	return found, mark, err
}

// extend adds to the feed, and reports whether more may be waiting.
func (f *follower) extend(ctx context.Context) (more bool, err error) {
	if f.feed != store.AllTenants {
		return f.store.Extend(ctx, f.feed)
	}
	// The queue knows nothing of receipts from before it, so each tenant is visited once.
	unreached, err := f.store.Unreached(ctx)
	tenants, moreTenants := unreached, true
	if err == nil && len(unreached) == 0 {
		tenants, moreTenants, err = f.store.Queued(ctx)
	}
	if err == nil {
		more, err = f.store.Extend(ctx, tenants...)
	}
	if err == nil && !more && len(unreached) > 0 {
		err = f.store.Reach(ctx, unreached[len(unreached)-1])
	}
	if err != nil {
		return false, err
	}
	moreBatches, err := f.store.Copy(ctx)
	return more || moreTenants || moreBatches, err
}
