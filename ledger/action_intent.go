package ledger

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/lease"
	"github.com/chiidem/idempotency/ledger/internal/pg"
	"github.com/chiidem/idempotency/ledger/internal/store"
)

// intent is a Call's committed word that it is about to act. Its owner has the
// action's key and entity for as long as its lease, until end or undo.
type intent struct {
	*proposal
	row     store.Intent
	unknown Receipt // of the attempt that it settles, if any
	lease   *lease.Lease
}

// acquireIntent is acquire for a Call.
func (p *proposal) acquireIntent(ctx context.Context, settles bool) (in *intent, r Receipt, err error) {
	r, err = p.acquire(ctx, settles, func(unknown Receipt, _ bool) (taken bool, err error) {
		in, err = p.intend(ctx, unknown)
		return in != nil, err
	})
	return in, r, err
}

// intend commits an intent, or returns nil if the key or the entity is not free.
//
// If the transaction around it has the entity's lock, the intent goes without,
// and the transaction shows afterwards that it has it still: whoever takes the
// lock later will see the intent.
func (p *proposal) intend(ctx context.Context, unknown Receipt) (*intent, error) {
	locks := p.locksToTake()
	if !p.joined.tookLock(locks.Entity) {
		return p.commitIntent(ctx, unknown, locks)
	}
	t, err := p.joined.join(ctx)
	if t == nil {
		if p.joined.hasFinished() { // and so has its lock
			return p.commitIntent(ctx, unknown, locks)
		}
		return nil, err
	}
	defer t.turn.end()
	locks.Entity = 0
	in, err := p.commitIntent(ctx, unknown, locks)
	if in != nil && store.In(t.tx).TryLock(ctx, p.locks.Entity) != nil {
		t.forgetLock(p.locks.Entity)
		in.undo(ctx)
		return nil, nil
	}
	return in, err
}

func (p *proposal) commitIntent(ctx context.Context, unknown Receipt, locks store.Locks) (*intent, error) {
	l, asked := p.ledger, time.Now()
	in := &intent{proposal: p, unknown: unknown, row: store.Intent{Action: &p.Action, Owner: newID(), Previous: unknown.ID, Lease: l.lease}}
	attempts, err := l.store.Intend(ctx, &in.row, locks)
	blocked := errors.Is(err, sql.ErrNoRows) || errors.Is(err, pg.ErrLocked) || pg.Code(err) == pg.UniqueViolation
	if blocked && pg.InDoubt(err) {
		// What is in the way may be this very statement, sent twice.
		if n, notOurs := l.store.RenewIntent(ctx, &in.row); notOurs == nil {
			attempts, blocked, err = n, false, nil
		}
	}
	l.undoIfInDoubt(err, in.writeUndo)
	switch {
	case blocked:
		return nil, nil
	case err != nil:
		return nil, unavailable("record intent", err)
	case attempts == 1:
		in.row.Previous = uuid.Nil // the unknown attempt was settled meanwhile, and the key freed
	}
	in.lease = l.keep(lease.Terms{Owner: in.row.Owner, Asked: asked, Expires: true}, p.event(EventLease), func(ctx context.Context) error {
		_, err := l.store.RenewIntent(ctx, &in.row)
		return err
	})
	return in, nil
}

// end gives the intent up with r, which is written whatever happens. Unless r is
// APPLIED, the key stays held for the unknown attempt next, or is freed if that is zero.
func (in *intent) end(ctx context.Context, r Receipt, next uuid.UUID) Receipt {
	return in.record(ctx, r, in.ending(r, next), in.lease.Stop)
}

// ending returns the write that ends the intent with r.
func (in *intent) ending(r Receipt, next uuid.UUID) receiptWriter {
	in.lease.Ending()
	return in.ledger.writer(r, func(ctx context.Context, row *store.Receipt) (store.Written, error) {
		if r.OK {
			return in.ledger.store.Succeed(ctx, &in.row, row)
		}
		return in.ledger.store.Fail(ctx, &in.row, row, next)
	})
}

// undo gives up an intent under which nothing was done, leaving no receipt.
func (in *intent) undo(ctx context.Context) {
	defer in.lease.Stop()
	in.lease.Ending()
	in.ledger.undoNow(context.WithoutCancel(ctx), in.writeUndo)
}

func (in *intent) writeUndo(ctx context.Context) error {
	return unavailable("undo intent", in.ledger.store.UndoIntent(ctx, &in.row))
}

// expireIntentsInTheWay ends dead owners' intents on the proposal's key and entity.
func (p *proposal) expireIntentsInTheWay(ctx context.Context) (freed bool, err error) {
	s, done, err := p.ledger.storeFor(ctx)
	if err != nil {
		return false, err
	}
	defer done()
	lapsed, err := s.LapsedAround(ctx, &p.Action)
	if err == nil {
		freed, err = p.ledger.expireIntents(ctx, s, lapsed)
	}
	return freed, unavailable("end a dead owner's intent", err)
}

// expireIntents ends those of lapsed whose owners are dead, and tells of each
// attempt that this leaves unknown.
func (l *Ledger) expireIntents(ctx context.Context, s store.Store, lapsed []store.ActionRow) (freed bool, err error) {
	for _, a := range lapsed {
		if l.mayBeAlive(a.Owner) {
			continue
		}
		unknown, err := s.ExpireIntent(ctx, &a)
		if orNoRow(err) != nil && !errors.Is(err, pg.ErrLocked) {
			return freed, err
		}
		if freed = freed || err == nil; unknown {
			l.Report(ctx, Event{Kind: EventAction, Outcome: "unknown", Name: a.Name, Tenant: a.Tenant, Key: a.Key, Err: errLeaseLost})
		}
	}
	return freed, nil
}
