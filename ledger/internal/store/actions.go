package store

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/canonical"
	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Action is a row of chiidem_actions as a proposal would write it.
type Action struct {
	Tenant, Key, EntityKey, Name string
	PlanID, RequestID            string
	Fingerprint                  canonical.Fingerprint
}

// Locks is what a statement must find free before it writes an action.
type Locks struct {
	// The numbers of advisory locks. Zero is none.
	Action, Entity int64
	// HeldEntity must not be in another's intent. Empty is none.
	HeldEntity string
}

// intentColumns, actionValues and Action.args describe a new row. A statement's
// own parameters follow from $10.
const (
	intentColumns = `tenant, idempotency_key, owner, raw_digest, canonical_digest,
		action, entity_key, plan_id, request_id, started_at, attempts`
	actionValues = `$1::text, $2::text, $3::uuid, $4::bytea, $5::bytea,
		$6::text, $7::text, $8::text, $9::text, statement_timestamp(), 1`
	// locksAreFree takes the locks $10 and $11 if it can, and never waits.
	locksAreFree = `pg_try_advisory_xact_lock($10::bigint) AND coalesce(pg_try_advisory_xact_lock(nullif($11::bigint, 0)), true)`
)

func (a *Action) args(owner uuid.UUID, more ...pg.Value) []pg.Value {
	return append([]pg.Value{
		pg.Text(a.Tenant), pg.Text(a.Key), pg.UUID(owner), pg.Bytes(a.Fingerprint.Raw[:]), pg.Bytes(a.Fingerprint.Canonical[:]),
		pg.Text(a.Name), pg.TextOrNull(a.EntityKey), pg.TextOrNull(a.PlanID), pg.TextOrNull(a.RequestID),
	}, more...)
}

// Intent is a Call's row while it has a lease.
type Intent struct {
	*Action
	// Owner is the attempt's fencing token, and the ID of its UNKNOWN receipt.
	Owner uuid.UUID
	// Previous is the owner of the unknown attempt that this one follows, or zero.
	Previous uuid.UUID
	Lease    time.Duration
}

// Intend writes in, on a free key or in the place of its Previous, and returns
// which attempt it is.
func (s Store) Intend(ctx context.Context, in *Intent, locks Locks) (attempts int, err error) {
	args := in.args(in.Owner, pg.Int(locks.Action), pg.Int(locks.Entity), pg.TextOrNull(locks.HeldEntity), pg.Interval(in.Lease))
	if in.Previous == uuid.Nil {
		return actionsIntend.Do(ctx, s.on, string(in.Owner[:]), args...)
	}
	return actionsSeize.Do(ctx, s.on, string(in.Owner[:]), append(args, pg.UUID(in.Previous))...)
}

const insertIntent = `
	INSERT INTO chiidem_actions AS a (` + intentColumns + `, held_entity, lease_until)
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

// RenewIntent extends in's lease, and returns which attempt it is.
func (s Store) RenewIntent(ctx context.Context, in *Intent) (attempts int, err error) {
	return actionsRenew.Do(ctx, s.on, string(in.Owner[:]), pg.Text(in.Tenant), pg.Text(in.Key), pg.UUID(in.Owner), pg.Interval(in.Lease))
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

// Succeed ends in with the action applied, and writes r.
func (s Store) Succeed(ctx context.Context, in *Intent, r *Receipt) (Written, error) {
	return actionsSucceed.Do(ctx, s.on, string(r.ID[:]), r.args(pg.UUID(in.Owner),
		pg.Bytes(in.Fingerprint.Raw[:]), pg.Bytes(in.Fingerprint.Canonical[:]), pg.Bool(in.Previous == uuid.Nil))...)
}

// The effect has happened, so this needs no lease: the first report applies the
// action, even if its key was freed or seized, and a later one is kept as a
// DEDUP with its own result. The digests become the reporter's unless it settles
// another's attempt. Only the owner's own hold is ended.
var actionsSucceed = &pg.Statement[Written]{
	Name: "actions_succeed", Scan: scanWritten,
	SQL: `
	WITH first AS (
		INSERT INTO chiidem_actions AS a (` + intentColumns + `, receipt_id)
		VALUES ($1::text, $2::text, $14::uuid, $15::bytea, $16::bytea,
			$4::text, $5::text, $6::text, $7::text, statement_timestamp(), 1, $3::uuid)
		ON CONFLICT (tenant, idempotency_key) DO UPDATE
		SET receipt_id = coalesce(a.receipt_id, excluded.receipt_id),
			raw_digest = CASE WHEN a.receipt_id IS NULL AND $17::boolean THEN excluded.raw_digest ELSE a.raw_digest END,
			canonical_digest = CASE WHEN a.receipt_id IS NULL AND $17::boolean THEN excluded.canonical_digest ELSE a.canonical_digest END,
			lease_until = CASE WHEN a.owner <> excluded.owner THEN a.lease_until END,
			held_entity = CASE WHEN a.owner <> excluded.owner THEN a.held_entity END
		RETURNING nullif(receipt_id, $3::uuid) AS other
	)
	INSERT INTO chiidem_receipts (` + receiptColumns + `, duplicate_of)
	SELECT $1::text, $2::text, $3::uuid, $4::text, $5::text, $6::text, $7::text, $8::boolean, $9::json, $10::text,
		CASE WHEN other IS NULL THEN $11::text ELSE 'late result: another attempt was recorded first' END,
		$12::boolean, statement_timestamp(), CASE WHEN other IS NULL THEN $13::text ELSE 'DEDUP' END, other
	FROM first` + receiptReturning,
}

// Fail ends in, and writes r. The key stays held for the unknown attempt of
// owner next, or is freed when next is zero.
func (s Store) Fail(ctx context.Context, in *Intent, r *Receipt, next uuid.UUID) (Written, error) {
	return actionsFail.Do(ctx, s.on, string(r.ID[:]), r.args(pg.UUID(in.Owner), pg.UUID(next))...)
}

var actionsFail = &pg.Statement[Written]{
	Name: "actions_fail", Scan: scanWritten, SQL: letGo("$14", "$15") + insertReceipt,
}

// UndoIntent leaves the row as it was before in.
func (s Store) UndoIntent(ctx context.Context, in *Intent) error {
	return s.do(ctx, actionsUndo, string(in.Owner[:]), pg.Text(in.Tenant), pg.Text(in.Key), pg.UUID(in.Owner), pg.UUID(in.Previous))
}

var actionsUndo = &pg.Statement[struct{}]{
	Name: "actions_undo", Scan: scanOwner, SQL: letGo("$3", "$4") + ` SELECT $3::uuid FROM (TABLE freed UNION ALL TABLE kept) changed`,
}

// letGo ends the hold of owner, and of nobody who came after. It never frees a
// key that a late result has applied.
func letGo(owner, next string) string {
	return fmt.Sprintf(`
	WITH freed AS (
		DELETE FROM chiidem_actions
		WHERE tenant = $1::text AND idempotency_key = $2::text AND owner = %[1]s::uuid
			AND receipt_id IS NULL AND %[2]s::uuid IS NULL
		RETURNING 1
	), kept AS (
		UPDATE chiidem_actions SET owner = coalesce(%[2]s::uuid, owner), lease_until = NULL, held_entity = NULL
		WHERE tenant = $1::text AND idempotency_key = $2::text AND owner = %[1]s::uuid
			AND (receipt_id IS NOT NULL OR %[2]s::uuid IS NOT NULL)
		RETURNING 1
	)`, owner, next)
}

// ExpireIntent ends a's intent, whose lease has run out. Unless a late result
// has applied the action, it writes the attempt's UNKNOWN receipt.
func (s Store) ExpireIntent(ctx context.Context, a *ActionRow, job uuid.UUID) (unknown bool, err error) {
	return actionsReap.Do(ctx, s.on, string(job[:]), pg.Text(a.Tenant), pg.Text(a.Key), pg.UUID(a.Owner), pg.UUID(job))
}

// A renewal that gets to the row first wins, and one that comes second finds no
// lease. The receipt's ID is the dead owner's, so each attempt has one UNKNOWN.
var actionsReap = &pg.Statement[bool]{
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
	SELECT $4::uuid, receipt_id IS NULL FROM dead`,
	Scan: func(rows *sql.Rows) (key string, unknown bool, err error) {
		var id uuid.UUID
		err = rows.Scan(&id, &unknown)
		return string(id[:]), unknown, err
	},
}
