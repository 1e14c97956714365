package store

import (
	"context"
	"database/sql"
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

// These and Action.args describe a new row.
const (
	actionParams = `tenant text, key text, owner uuid, raw bytea, canonical bytea,
		action text, entity_key text, plan_id text, request_id text`
	actionColumns = `tenant, idempotency_key, owner, raw_digest, canonical_digest,
		action, entity_key, plan_id, request_id, started_at, attempts`
	actionValues = `@tenant, @key, @owner, @raw, @canonical,
		@action, @entity_key, @plan_id, @request_id, statement_timestamp(), 1`

	lockParams = `action_lock bigint, entity_lock bigint, held_entity text`
	// locksAreFree takes the locks if it can, and never waits.
	locksAreFree = `pg_try_advisory_xact_lock(@action_lock) AND coalesce(pg_try_advisory_xact_lock(nullif(@entity_lock, 0)), true)`
)

func (l Locks) args(more ...pg.Value) []pg.Value {
	return append([]pg.Value{pg.Int(l.Action), pg.Int(l.Entity), pg.TextOrNull(l.HeldEntity)}, more...)
}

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
	statement := actionsIntend
	if in.Previous != uuid.Nil {
		statement = actionsSettle
	}
	return statement.Do(ctx, s.on, string(in.Owner[:]), in.args(in.Owner, locks.args(pg.Interval(in.Lease), pg.UUID(in.Previous))...)...)
}

const (
	intentParams = actionParams + ", " + lockParams + ", lease interval, previous uuid"
	insertIntent = `
	INSERT INTO chiidem_actions AS a (` + actionColumns + `, held_entity, lease_until)
	SELECT ` + actionValues + `, @held_entity, statement_timestamp() + @lease`
)

// The locks lose to a transaction; the two unique indexes, to another Call.
var actionsIntend = &pg.Statement[int]{
	Name: "actions_intend", Params: intentParams, Impatient: true, Scan: scanAttempts,
	SQL: insertIntent + ` {FROM jobs} WHERE ` + locksAreFree + ` ON CONFLICT DO NOTHING RETURNING owner, attempts::integer`,
}

// Of those who would settle one unknown attempt, the first finds its owner. Outside
// a WITH, Citus would lose the parameters on the way to the shard.
var actionsSettle = &pg.Statement[int]{
	Name: "actions_seize", Params: intentParams, Impatient: true, Scan: scanAttempts,
	SQL: `WITH taken AS (` + insertIntent + ` WHERE ` + locksAreFree + `
	ON CONFLICT (tenant, idempotency_key) DO UPDATE
	SET owner = excluded.owner, held_entity = excluded.held_entity, lease_until = excluded.lease_until,
		attempts = a.attempts + 1
	WHERE a.owner = @previous AND a.lease_until IS NULL AND a.receipt_id IS NULL
	RETURNING owner, attempts::integer) TABLE taken`,
}

// RenewIntent extends in's lease, and returns which attempt it is.
func (s Store) RenewIntent(ctx context.Context, in *Intent) (attempts int, err error) {
	return actionsRenew.Do(ctx, s.on, string(in.Owner[:]), pg.Text(in.Tenant), pg.Text(in.Key), pg.UUID(in.Owner), pg.Interval(in.Lease))
}

// An intent that has ended has no lease, so a late renewal cannot revive it.
var actionsRenew = &pg.Statement[int]{
	Name: "actions_renew", Params: "tenant text, key text, owner uuid, lease interval", Scan: scanAttempts,
	SQL: `
	UPDATE chiidem_actions a SET lease_until = ` + fromNow("@lease") + ` {FROM jobs}
	WHERE a.tenant = @tenant AND a.idempotency_key = @key AND a.owner = @owner AND a.lease_until IS NOT NULL
	RETURNING a.owner, a.attempts::integer`,
}

func scanAttempts(rows *sql.Rows) (key string, attempts int, err error) {
	var owner uuid.UUID
	err = rows.Scan(&owner, &attempts)
	return string(owner[:]), attempts, err
}

// Succeed ends in with the action applied, and writes r.
func (s Store) Succeed(ctx context.Context, in *Intent, r *Receipt) (Written, error) {
	statement := actionsSucceed
	if in.Previous != uuid.Nil {
		statement = actionsSucceedForAnother
	}
	return statement.Do(ctx, s.on, string(r.ID[:]), r.args(pg.UUID(in.Owner), pg.Bytes(in.Fingerprint.Raw[:]), pg.Bytes(in.Fingerprint.Canonical[:]))...)
}

// The digests become the reporter's, unless it settles another's attempt.
var (
	actionsSucceed = succeed(`
			raw_digest = CASE WHEN a.receipt_id IS NULL THEN excluded.raw_digest ELSE a.raw_digest END,
			canonical_digest = CASE WHEN a.receipt_id IS NULL THEN excluded.canonical_digest ELSE a.canonical_digest END,`)
	actionsSucceedForAnother = succeed("")
)

// The effect has happened, so this needs no lease: the first report applies the
// action, even if its key was freed or settled, and a later one is kept as a
// DEDUP with its own result. Only the owner's own intent is ended. Two reports of
// one key cannot share a batch: it is refused, and then halved.
func succeed(setDigests string) *pg.Statement[Written] {
	return &pg.Statement[Written]{
		Name: "actions_succeed", Params: receiptParams + ", owner uuid, raw bytea, canonical bytea", Scan: scanWritten,
		SQL: `
	WITH first AS (
		INSERT INTO chiidem_actions AS a (` + actionColumns + `, receipt_id)
		SELECT ` + actionValues + `, @id {FROM jobs}
		ON CONFLICT (tenant, idempotency_key) DO UPDATE
		SET receipt_id = coalesce(a.receipt_id, excluded.receipt_id),` + setDigests + `
			lease_until = CASE WHEN a.owner <> excluded.owner THEN a.lease_until END,
			held_entity = CASE WHEN a.owner <> excluded.owner THEN a.held_entity END
		RETURNING tenant, idempotency_key, receipt_id
	)
	INSERT INTO chiidem_receipts (` + receiptColumns + `, reason, disposition, duplicate_of)
	SELECT ` + receiptValues + `,
		CASE WHEN first.receipt_id = @id THEN @reason ELSE 'late result: another attempt was recorded first' END,
		CASE WHEN first.receipt_id = @id THEN @disposition ELSE 'DEDUP' END, nullif(first.receipt_id, @id)
	FROM first {JOIN jobs ON first.tenant = @tenant AND first.idempotency_key = @key}` + receiptReturning,
	}
}

// Fail ends in, and writes r. The key stays held for the unknown attempt of
// owner next, or is freed when next is zero.
func (s Store) Fail(ctx context.Context, in *Intent, r *Receipt, next uuid.UUID) (Written, error) {
	return actionsFail.Do(ctx, s.on, string(r.ID[:]), r.args(pg.UUID(in.Owner), pg.UUID(next))...)
}

var actionsFail = &pg.Statement[Written]{
	Name: "actions_fail", Params: receiptParams + ", owner uuid, next uuid", Scan: scanWritten,
	SQL: endIntent + insertReceipt + ` {FROM jobs}` + receiptReturning,
}

// UndoIntent leaves the row as it was before in.
func (s Store) UndoIntent(ctx context.Context, in *Intent) error {
	return s.do(ctx, actionsUndo, string(in.Owner[:]), pg.Text(in.Tenant), pg.Text(in.Key), pg.UUID(in.Owner), pg.UUID(in.Previous))
}

var actionsUndo = &pg.Statement[struct{}]{
	Name: "actions_undo", Params: "tenant text, key text, owner uuid, next uuid", Scan: scanOwner,
	SQL: endIntent + ` TABLE freed UNION ALL TABLE kept`,
}

// endIntent ends the intent of owner, and of nobody who came after. It never frees
// a key that a late result has applied.
const endIntent = `
	WITH freed AS (
		DELETE FROM chiidem_actions a {USING jobs}
		WHERE a.tenant = @tenant AND a.idempotency_key = @key AND a.owner = @owner
			AND a.receipt_id IS NULL AND @next IS NULL
		RETURNING @owner
	), kept AS (
		UPDATE chiidem_actions a SET owner = coalesce(@next, a.owner), lease_until = NULL, held_entity = NULL {FROM jobs}
		WHERE a.tenant = @tenant AND a.idempotency_key = @key AND a.owner = @owner
			AND (a.receipt_id IS NOT NULL OR @next IS NOT NULL)
		RETURNING @owner
	)`

// ExpireIntent ends a's intent, whose lease has run out. Unless a late result
// has applied the action, it writes the attempt's UNKNOWN receipt.
func (s Store) ExpireIntent(ctx context.Context, a *ActionRow) (unknown bool, err error) {
	return actionsExpire.Do(ctx, s.on, "", pg.Text(a.Tenant), pg.Text(a.Key), pg.UUID(a.Owner))
}

// A renewal that gets to the row first wins, and one that comes second finds no
// lease. The receipt's ID is the dead owner's, so each attempt has one UNKNOWN.
var actionsExpire = &pg.Statement[bool]{
	Name: "actions_reap", Params: "tenant text, key text, owner uuid", Impatient: true,
	SQL: `
	WITH dead AS (
		UPDATE chiidem_actions SET lease_until = NULL, held_entity = NULL
		WHERE tenant = @tenant AND idempotency_key = @key AND owner = @owner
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
	SELECT receipt_id IS NULL FROM dead`,
	Scan: func(rows *sql.Rows) (_ string, unknown bool, err error) {
		err = rows.Scan(&unknown)
		return "", unknown, err
	},
}
