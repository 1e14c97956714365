package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// settle deals with an unknown attempt in the way that the Call's options allow.
func (c *call) settle(ctx context.Context, doubt *Receipt) (Receipt, error) {
	h, err := c.seize(ctx, doubt)
	if err != nil {
		return Receipt{}, err
	}
	if c.reconcile == nil || h.before == uuid.Nil {
		return c.run(ctx, h)
	}
	o, applied := c.ask(ctx, h)
	switch {
	case o.err != nil && c.safeRepeat:
		return c.run(ctx, h)
	case o.err != nil:
		h.abandon(ctx)
		c.held = true
		return *doubt, fmt.Errorf("%w: reconcile: %w", errHeld, maskedError{o.err})
	case applied:
		return h.succeed(ctx, h.applied(o, "reconciled: the other side has it")), nil
	}
	r := c.receipt(Failed, nil)
	r.ID, r.Reason = newID(), "reconciled: the other side does not have it"
	h.fail(ctx, r, uuid.Nil)
	return c.begin(ctx)
}

// ask runs the reconcile function. If that panics, the doubt stays as it was.
func (c *call) ask(ctx context.Context, h *hold) (o outcome, applied bool) {
	guarded, cancel := h.lease.guard(ctx, errLeaseLost)
	defer cancel(nil)
	returned := false
	defer func() {
		if !returned {
			h.abandon(ctx)
		}
	}()
	o = c.fly(guarded, true, func(ctx context.Context) (value any, err error) {
		value, applied, err = c.reconcile(ctx, h.attempt())
		return value, err
	})
	returned = true
	return o, applied
}

// Resolution is an operator's word on an unknown outcome.
type Resolution struct {
	// Applied says that the effect happened. Otherwise the key is freed.
	Applied bool
	// Result, if any, is what duplicates of an applied action get.
	Result json.RawMessage
	// Reason is required, and is kept on the receipt.
	Reason string
	// AttemptID, when set, is the [ActionRecord.AttemptID] that was looked into.
	// It keeps a word on one attempt from settling a later one.
	AttemptID uuid.UUID
}

// Resolve settles an action whose outcome is unknown, and returns the APPLIED
// or FAILED receipt that says so. For any other action, one that is still in
// flight included, it returns [ErrNotFound].
func (l *Ledger) Resolve(ctx context.Context, tenant, key string, resolution Resolution) (Receipt, error) {
	start := time.Now()
	if err := cmp.Or(checkKey(tenant, key), resolution.check()); err != nil {
		return Receipt{}, err
	}
	found, err := l.actions(ctx, fmt.Sprintf("tenant = %s AND idempotency_key = %s AND %s", pg.Text(tenant), pg.Text(key), isUnknown))
	if err != nil {
		return Receipt{}, err
	}
	notUnknown := fmt.Errorf("%w: action %q has no unknown outcome", ErrNotFound, key)
	if len(found) == 0 {
		return Receipt{}, notUnknown
	}
	if id := resolution.AttemptID; id != uuid.Nil && id != found[0].AttemptID {
		return Receipt{}, fmt.Errorf("%w: the unknown attempt of action %q is %s, not %s", ErrNotFound, key, found[0].AttemptID, id)
	}
	// No effect runs here, so the entity is left to whoever has it.
	p, err := l.propose(ctx, Action{Tenant: tenant, Key: key, Name: found[0].Name})
	if err != nil {
		return Receipt{}, err
	}
	done, err := l.admit(ctx)
	if err != nil {
		return Receipt{}, err
	}
	defer done()
	if _, err := p.reapAround(ctx); err != nil {
		return Receipt{}, err
	}
	h, err := p.seize(ctx, &Receipt{ID: found[0].AttemptID})
	switch {
	case errors.Is(err, errBusy):
		return Receipt{}, p.wrap(fmt.Errorf("%w: someone else is settling it", ErrEntityLocked))
	case err != nil:
		return Receipt{}, p.wrap(err)
	case h.before == uuid.Nil:
		h.abandon(ctx)
		return Receipt{}, notUnknown
	}
	defer h.lease.stop()

	r := p.receipt(Failed, nil)
	r.EntityKey, r.PlanID, r.Reason = found[0].EntityKey, found[0].PlanID, resolution.Reason
	// An operator is told of a failure, where an effect's outcome would be kept in memory.
	if resolution.Applied {
		r.Disposition, r.OK, r.Result = Applied, true, resolution.Result
		r, err = h.writeSuccess(context.WithoutCancel(ctx), r)
	} else {
		r, err = h.writeFailure(context.WithoutCancel(ctx), r, uuid.Nil)
	}
	if err != nil {
		r = Receipt{}
	}
	p.report(ctx, start, r, err)
	return r, p.wrap(err)
}

func (r *Resolution) check() error {
	if len(r.Result) > 0 {
		if !r.Applied {
			return invalid("only an applied action has a result")
		}
		if _, err := encodeResult(r.Result); err != nil {
			return invalid("%v", err)
		}
	}
	return requireText("reason", r.Reason, maxNote)
}

// reapAround ends the holds of dead owners on the proposal's key and entity.
func (p *proposal) reapAround(ctx context.Context) (freed int, err error) {
	return p.ledger.reap(ctx, fmt.Sprintf("tenant = %s AND (idempotency_key = %s OR held_entity = %s)",
		pg.Text(p.Tenant), pg.Text(p.Key), pg.TextOrNull(p.EntityKey)))
}

// reap ends some of the holds that where chooses and whose owners are dead.
func (l *Ledger) reap(ctx context.Context, where string) (freed int, err error) {
	lapsed, err := l.actions(ctx, fmt.Sprintf("%s AND lease_until <= statement_timestamp() LIMIT %d", where, sweepStep))
	if err != nil {
		return 0, err
	}
	for _, a := range lapsed {
		if l.mayBeAlive(a.AttemptID) {
			continue
		}
		id := newID()
		args := []pg.Value{pg.Text(a.Tenant), pg.Text(a.Key), pg.UUID(a.AttemptID), pg.UUID(id)}
		var dead Event
		if only := l.onlyConnection(ctx); only != nil {
			dead, err = inTurn(ctx, only, func(tx *pg.Tx) (Event, error) { return actionsReap.In(tx, "", args...) })
		} else {
			dead, err = actionsReap.Do(ctx, l.pool, string(id[:]), args...)
		}
		if errors.Is(err, sql.ErrNoRows) || errors.Is(err, pg.ErrLocked) {
			continue
		}
		if err != nil {
			return freed, unavailable("free a dead owner's hold", err)
		}
		if freed++; dead.Key != "" {
			dead.Kind, dead.Outcome, dead.Tenant, dead.Err = EventAction, "unknown", a.Tenant, errLeaseLost
			l.Report(ctx, dead)
		}
	}
	return freed, nil
}

// A renewal that gets to the row first wins, and one that comes second finds no
// lease. The receipt's ID is the dead owner's, so each attempt has one UNKNOWN.
var actionsReap = &pg.Statement[Event]{
	Name: "actions_reap", Impatient: true,
	SQL: `
	WITH dead AS (
		UPDATE chiidem_actions SET lease_until = NULL, held_entity = NULL
		WHERE tenant = $1::text AND idempotency_key = $2::text AND owner = $3::uuid
			AND lease_until <= statement_timestamp()
		RETURNING *
	), written AS (
		INSERT INTO chiidem_receipts (tenant, idempotency_key, id, action, entity_key, plan_id, request_id,
			disposition, ok, payload_mismatch, error, at)
		SELECT tenant, idempotency_key, owner, action, entity_key, plan_id, request_id,
			'UNKNOWN', false, false, 'the lease ran out before the owner reported', statement_timestamp()
		FROM dead WHERE receipt_id IS NULL
		ON CONFLICT DO NOTHING
	)
	SELECT $4::uuid, CASE WHEN receipt_id IS NULL THEN idempotency_key ELSE '' END, action FROM dead`,
	Scan: func(rows *sql.Rows) (key string, e Event, err error) {
		var id uuid.UUID
		err = rows.Scan(&id, &e.Key, &e.Name)
		return string(id[:]), e, err
	},
}
