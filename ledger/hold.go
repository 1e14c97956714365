package ledger

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// hold is a committed intent: its owner has the action's key and entity for as
// long as its lease.
type hold struct {
	*proposal
	owner uuid.UUID
	// before is the owner whose outcome is unknown, or zero for a free key. It
	// is what the row goes back to if this hold changes nothing.
	before uuid.UUID
	lease  *lease
}

// intend takes a key that is free.
func (p *proposal) intend(ctx context.Context) (*hold, error) {
	h := &hold{proposal: p, owner: newID()}
	return h, h.take(ctx, actionsIntend)
}

// seize takes a key whose outcome is unknown, in order to settle it.
func (p *proposal) seize(ctx context.Context, doubt *Receipt) (*hold, error) {
	h := &hold{proposal: p, owner: newID(), before: doubt.ID}
	return h, h.take(ctx, actionsSeize, pg.UUID(doubt.ID))
}

// take commits the intent. If the transaction around it has the entity's lock,
// the intent goes without, and the transaction shows afterwards that it has it
// still: whoever takes the lock later will see the intent.
func (h *hold) take(ctx context.Context, s *pg.Statement[int], more ...pg.Value) error {
	if h.joined == nil || !h.joined.holds(h.entityLock) {
		return h.commitIntent(ctx, s, h.entityLock, more)
	}
	if err := h.joined.takeTurn(ctx); err != nil {
		return err
	}
	defer h.joined.endTurn()
	if err := h.commitIntent(ctx, s, 0, more); err != nil {
		return err
	}
	if !h.joined.proves(h.entityLock) {
		h.abandon(ctx)
		return errBusy
	}
	return nil
}

func (h *hold) commitIntent(ctx context.Context, s *pg.Statement[int], entityLock lock, more []pg.Value) error {
	l, asked := h.ledger, time.Now()
	args := h.actionArgs(h.owner, h.actionLock.value(), entityLock.value(), pg.TextOrNull(h.entityToHold()), pg.Interval(l.lease))
	attempts, err := s.Do(ctx, l.pool, string(h.owner[:]), append(args, more...)...)
	if refusedHold(err) && pg.InDoubt(err) {
		// What is in the way may be this very statement, sent twice.
		if n, notOurs := h.extend(ctx); notOurs == nil {
			attempts, err = n, nil
		}
	}
	l.undoIfInDoubt(err, h.undo)
	switch {
	case refusedHold(err):
		return errBusy
	case err != nil:
		return unavailable("record intent", err)
	case attempts == 1:
		h.before = uuid.Nil // the doubt was settled meanwhile, and the key freed
	}
	h.lease = l.keep(asked, &lease{about: h.event(), owner: h.owner, renew: func(ctx context.Context) error {
		_, err := h.extend(ctx)
		return asOwner("renew call", err)
	}})
	h.lease.loseOnExpiry(asked)
	return nil
}

func refusedHold(err error) bool {
	return errors.Is(err, sql.ErrNoRows) || errors.Is(err, pg.ErrLocked) || pg.Code(err) == pg.UniqueViolation
}

const insertIntent = `
	INSERT INTO chiidem_actions AS a (` + actionColumns + `, held_entity, lease_until)
	SELECT ` + actionValues + `, $12::text, statement_timestamp() + $13::interval WHERE ` + locksAreFree

// The locks lose to a transaction; the two unique indexes, to another Call.
var actionsIntend = &pg.Statement[int]{
	Name: "actions_intend", Impatient: true, Scan: scanAttempts,
	SQL: insertIntent + ` ON CONFLICT DO NOTHING RETURNING owner, attempts`,
}

// Of those who would settle one unknown attempt, the first finds its owner.
var actionsSeize = &pg.Statement[int]{
	Name: "actions_seize", Impatient: true, Scan: scanAttempts,
	SQL: insertIntent + `
	ON CONFLICT (tenant, idempotency_key) DO UPDATE
	SET owner = excluded.owner, held_entity = excluded.held_entity, lease_until = excluded.lease_until,
		attempts = a.attempts + 1
	WHERE a.owner = $14::uuid AND a.lease_until IS NULL AND a.receipt_id IS NULL
	RETURNING owner, attempts`,
}

func (h *hold) extend(ctx context.Context) (attempts int, err error) {
	return actionsRenew.Do(ctx, h.ledger.pool, string(h.owner[:]),
		pg.Text(h.Tenant), pg.Text(h.Key), pg.UUID(h.owner), pg.Interval(h.ledger.lease))
}

// A hold that has ended has no lease, so a late renewal cannot revive it. Citus
// takes the sum only from outside the UPDATE.
var actionsRenew = &pg.Statement[int]{
	Name: "actions_renew", Merged: true, Scan: scanAttempts,
	SQL: `
	WITH held AS MATERIALIZED (
		SELECT *, statement_timestamp() + lease AS lease_until
		FROM unnest($1::text[], $2::text[], $3::uuid[], $4::interval[]) AS asked (tenant, idempotency_key, owner, lease)
	)
	UPDATE chiidem_actions a SET lease_until = held.lease_until FROM held
	WHERE a.tenant = held.tenant AND a.idempotency_key = held.idempotency_key
		AND a.owner = held.owner AND a.lease_until IS NOT NULL
	RETURNING a.owner, a.attempts`,
}

func scanAttempts(rows *sql.Rows) (key string, attempts int, err error) {
	var owner uuid.UUID
	err = rows.Scan(&owner, &attempts)
	return string(owner[:]), attempts, err
}
