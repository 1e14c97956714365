package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/internal/pg"
	"github.com/chiidem/idempotency/ledger/internal/store"
)

// Apply runs effect, a change to the ledger's own database, exactly once for
// the action's key. The effect, the record of the key and the APPLIED receipt
// commit together. effect's result is kept on the receipt as JSON, up to 1 MiB.
//
// For a key that is applied already, effect does not run: the receipt is DEDUP
// and carries the first result. When effect fails or panics it is rolled back,
// the receipt is FAILED and the key stays free; its error comes back wrapped.
//
// Under the context of a transaction ([Ledger.Transact], [Ledger.ContextWithTx]
// or the middleware's) Apply joins it, behind a savepoint. An APPLIED receipt
// then shares the transaction's fate, and a FAILED one outlives it.
func (l *Ledger) Apply(ctx context.Context, a Action, effect func(context.Context, *sqlx.Tx) (any, error)) (r Receipt, err error) {
	if effect == nil {
		return r, invalid("Apply needs an effect")
	}
	p, err := l.propose(ctx, a, false)
	if err != nil {
		return r, err
	}
	defer p.end(ctx, &r, &err)

	var t *transaction
	r, err = p.acquire(ctx, false, func(_ Receipt, guessed bool) (taken bool, err error) {
		t, err = p.reserve(ctx, guessed)
		return t != nil, err
	})
	if t == nil {
		return r, err
	}

	// Deferred, so that a panic too is rolled back and recorded on its way up.
	o := panicked
	defer func() { r, err = p.conclude(ctx, t, o) }()
	o = p.run(t.enter(ctx), func(ctx context.Context) (any, error) { return effect(ctx, t.tx.SQL) })
	return r, err
}

// reserve returns the transaction or savepoint in which it has taken the
// proposal's locks and written its key, or nil if they are not free.
func (p *proposal) reserve(ctx context.Context, guessed bool) (t *transaction, err error) {
	parent, err := p.joined.join(ctx)
	if parent != nil {
		t = &transaction{fate: parent.fate, parent: parent, depth: parent.tx.Nest(1), turn: newTurn()}
	} else if err == nil {
		t, err = p.ledger.begin(ctx, guessed)
	}
	if errors.Is(err, pg.ErrCrowded) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if err = t.bracket().Open(&p.Action, p.id, p.locksToTake()); err != nil {
		p.rollBack(t)
		return nil, inTx("reserve", orNoRow(err))
	}
	t.noteLocks(p.locks.Action, p.locks.Entity)
	return t, nil
}

func (t *transaction) bracket() store.Bracket {
	return store.Bracket{Tx: t.tx, Schema: &t.ledger.schema, Depth: t.depth}
}

// conclude ends t as the effect's outcome demands, and returns the receipt.
func (p *proposal) conclude(ctx context.Context, t *transaction, o outcome) (Receipt, error) {
	t.close()
	err := cmp.Or(o.err, o.unkept)
	if err == nil {
		r := p.receipt(Applied, nil)
		r.Result = o.result
		var inDoubt bool
		if inDoubt, err = p.commit(t, &r); err == nil {
			t.end()
			return r, nil
		} else if inDoubt { // a FAILED receipt might be untrue
			t.end()
			return Receipt{}, fmt.Errorf("the action may have been applied: %w", err)
		}
	}
	p.rollBack(t)
	return p.recordFailure(ctx, err), err
}

// commit writes r, and commits t or releases its savepoint.
func (p *proposal) commit(t *transaction, r *Receipt) (inDoubt bool, err error) {
	written, err := t.bracket().Close(r.row())
	if r.At = written.At.UTC(); err != nil {
		// The ledger cannot stop a caller from committing what may yet land.
		return !t.ours && !pg.Refused(err) && !errors.Is(err, sql.ErrTxDone), inTx("write receipt", err)
	}
	if t.parent != nil {
		t.parent.noteLocks(t.locks...)
		return false, nil
	}
	t.dependOn(nil, func(ctx context.Context) error {
		_, err := p.ledger.Receipt(ctx, r.Tenant, r.ID)
		return err
	})
	err = t.commit()
	return !pg.Refused(err), err
}

func (p *proposal) rollBack(t *transaction) {
	defer t.end()
	if t.parent == nil {
		return
	}
	if err := t.bracket().RollBack(); err != nil {
		t.dependOn(inTx("roll back an action", err), nil)
	}
}

// recordFailure writes a FAILED receipt outside the proposal's transaction, so
// that it outlives a rollback.
func (p *proposal) recordFailure(ctx context.Context, cause error) Receipt {
	r := p.receipt(Failed, cause)
	r.ID = newID() // the proposal's would vouch for a key that was not rolled back
	write := p.ledger.writer(r, p.ledger.store.InsertReceipt)
	switch only := p.ledger.onlyConnection(ctx); {
	case only == nil:
		return p.record(ctx, r, write, nil)
	case only.ours:
		only.onEnd(func(bool) { p.record(ctx, r, write, nil) })
	default:
		p.recordLater(write, nil)
	}
	return r.unwritten()
}
