package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// lookUp finds what has become of the proposal's key. If it is applied, lookUp
// writes and returns the duplicate's receipt. If it is unknown, lookUp returns
// the receipt that says so, with an error unless the proposal may settle it. If
// it is free or in flight, the receipt is zero.
func (p *proposal) lookUp(ctx context.Context, settles bool) (r Receipt, err error) {
	found, err := p.findPrior(ctx)
	if err != nil {
		return r, unavailable("look up", orNoRow(err))
	}
	conflict := found.Mismatch && p.strict
	if !found.Applied {
		r, err = p.ledger.Receipt(ctx, p.Tenant, found.Receipt)
		if p.mismatch = found.Mismatch; err == nil && (!settles || conflict) {
			p.heldBack, err = true, errHeld
		}
		return r, err
	}

	r = p.receipt(Dedup, nil)
	r.Result, r.ErasedAt, r.ErasedReason = found.Result, found.Erased.At.Time.UTC(), found.Erased.Reason
	if conflict {
		r = p.receipt(Conflict, nil)
	}
	r.DuplicateOf, r.PayloadMismatch, r.At = uuid.NullUUID{UUID: found.Receipt, Valid: true}, found.Mismatch, found.At.UTC()
	if !found.Wrote { // an earlier sending did, at another time
		r, err = p.ledger.Receipt(ctx, p.Tenant, p.id)
	}
	if err == nil && conflict {
		err = fmt.Errorf("%w: its name, entity or payload differs from the action that was applied", ErrConflict)
	}
	return r, err
}

// findPrior looks at what is committed, and then at what the proposal's own
// transaction has applied.
func (p *proposal) findPrior(ctx context.Context) (found store.Prior, err error) {
	l := p.ledger
	looked := l.onlyConnection(ctx) == nil
	if looked {
		found, err = l.store.Dedup(ctx, &p.Action, p.id, p.strict)
		if !errors.Is(err, sql.ErrNoRows) || p.joined == nil || p.joined.hasFinished() {
			return found, err
		}
	}
	s, done, err := l.storeIn(ctx, p.joined)
	defer done()
	// A read can fail a serializable transaction, so it is left out when the
	// transaction lacks the lock that applying would have given it.
	if err == nil && looked {
		err = s.HasLock(ctx, p.locks.Action)
	}
	if err != nil {
		return found, err
	}
	return s.Dedup(ctx, &p.Action, p.id, p.strict)
}
