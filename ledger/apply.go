package ledger

import (
	"cmp"
	"context"
	"fmt"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/internal/pg"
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
func (l *Ledger) Apply(ctx context.Context, a Action, effect func(context.Context, *sqlx.Tx) (any, error)) (Receipt, error) {
	if effect == nil {
		return Receipt{}, invalid("Apply needs an effect")
	}
	p, err := l.propose(ctx, a)
	if err != nil {
		return Receipt{}, err
	}
	return p.dispose(ctx, false, Failed, func(*Receipt) (Receipt, error) { return p.apply(ctx, effect) })
}

func (p *proposal) apply(ctx context.Context, effect func(context.Context, *sqlx.Tx) (any, error)) (r Receipt, err error) {
	u, err := p.open(ctx)
	if err != nil {
		return r, err
	}
	if err := p.reserve(u); err != nil {
		u.rollback()
		return r, err
	}

	// Deferred, so that a panic too is rolled back and recorded on its way up.
	o, inner := panicked, u.enter(ctx, u.joined)
	defer func() { r, err = p.conclude(ctx, u, inner.level, o) }()
	o = p.fly(inner, false, func(ctx context.Context) (any, error) { return effect(ctx, u.SQL) })
	return r, err
}

// conclude commits or rolls back the unit, whose effect ran at level inner.
func (p *proposal) conclude(ctx context.Context, u *unit, inner *level, o outcome) (r Receipt, err error) {
	defer inner.close()()
	if err = cmp.Or(o.err, o.unkept); err == nil {
		var inDoubt bool
		r = p.receipt(Applied, nil)
		r.Result = o.result
		if r, inDoubt, err = u.commit(r); err == nil {
			return r, nil
		} else if inDoubt { // a FAILED receipt might be untrue
			return Receipt{}, fmt.Errorf("the action may have been applied: %w", err)
		}
	}
	u.rollback()
	return p.recordFailure(ctx, err), err
}

// reserve takes the proposal's locks and writes its key, before the effect.
func (p *proposal) reserve(u *unit) error {
	script, want := []pg.Part{pg.SQL(u.opening()), actionsReserve.With(p.actionArgs(p.id, p.actionLock.value(), p.entityLock.value())...)}, 1
	if entity := p.entityToHold(); entity != "" {
		script = append(script, pg.SQL("SAVEPOINT chiidem_probe;"),
			actionsProbe.With(pg.Text(p.Tenant), pg.UUID(newID()), pg.Text(entity)),
			pg.SQL("ROLLBACK TO chiidem_probe; RELEASE chiidem_probe"))
		want++
	}
	written, err := u.Exec(script...)
	switch {
	case pg.Code(err) == pg.SerializationFailure: // the row in the way is newer than the snapshot
		return errBusy
	case err != nil:
		return inTx("reserve", err)
	case written < want:
		return errBusy
	}
	u.forget = u.hold(p.actionLock, p.entityLock)
	return nil
}

// The primary key is what makes an action happen once. The locks only keep a
// second proposal from waiting on it inside the database.
var actionsReserve = &pg.Statement[struct{}]{
	Name: "actions_reserve",
	SQL: `
	INSERT INTO chiidem_actions (` + actionColumns + `, receipt_id)
	SELECT ` + actionValues + `, $3::uuid WHERE ` + locksAreFree + `
	ON CONFLICT DO NOTHING
	RETURNING 1`,
}

// A Call's hold on an entity is found by trying to write one, since a SELECT
// would miss a hold that is newer than the transaction's snapshot.
var actionsProbe = &pg.Statement[struct{}]{
	Name: "actions_probe",
	SQL: `
	INSERT INTO chiidem_actions (tenant, idempotency_key, owner, held_entity,
		raw_digest, canonical_digest, action, started_at, attempts)
	VALUES ($1::text, $2::text, $2::uuid, $3::text, '', '', '', 'epoch', 0)
	ON CONFLICT DO NOTHING
	RETURNING 1`,
}

// recordFailure writes a FAILED receipt outside the proposal's transaction, so
// that it outlives a rollback.
func (p *proposal) recordFailure(ctx context.Context, cause error) Receipt {
	l, r := p.ledger, p.receipt(Failed, cause)
	r.ID = newID() // the proposal's would vouch for a key that was not rolled back
	write := func(ctx context.Context) (Receipt, error) { return l.write(ctx, receiptsInsert, r) }
	joined := l.onlyConnection(ctx)
	switch {
	case joined == nil:
		return p.record(ctx, r, nil, write)
	case joined.ours:
		joined.onEnd(func(bool) { p.record(ctx, r, nil, write) })
	default:
		p.recordLater(nil, write)
	}
	return r.unwritten()
}
