package ledger

import (
	"context"
	"fmt"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// applied returns the receipt for an effect that has happened, whether or not
// its result can be kept.
func (h *hold) applied(o outcome, reason string) Receipt {
	r := h.receipt(Applied, o.unkept)
	r.Result, r.Reason, r.PayloadMismatch = o.result, reason, h.mismatch && h.before != uuid.Nil
	return r
}

// succeed ends the hold with the action applied.
func (h *hold) succeed(ctx context.Context, r Receipt) Receipt {
	return h.record(ctx, r, h.lease, func(ctx context.Context) (Receipt, error) { return h.writeSuccess(ctx, r) })
}

func (h *hold) writeSuccess(ctx context.Context, r Receipt) (Receipt, error) {
	h.lease.ending()
	return h.ledger.write(ctx, actionsSucceed, r,
		pg.UUID(h.owner), pg.Bytes(h.fingerprint.Raw[:]), pg.Bytes(h.fingerprint.Canonical[:]), pg.Bool(h.before == uuid.Nil))
}

// The effect has happened, so this needs no lease: the first report applies the
// action, even if its key was freed or seized, and a later one is kept as a
// DEDUP with its own result. The digests become the reporter's unless it settles
// another's attempt. Only the owner's own hold is ended.
var actionsSucceed = &pg.Statement[writtenReceipt]{
	Name: "actions_succeed", Scan: scanWritten,
	SQL: `
	WITH first AS (
		INSERT INTO chiidem_actions AS a (` + actionColumns + `, receipt_id)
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

// doubt ends the hold with its outcome unknown.
func (h *hold) doubt(ctx context.Context, cause error) Receipt {
	r := h.receipt(Unknown, cause)
	r.ID = h.owner
	return h.fail(ctx, r, h.owner)
}

// fail ends the hold with r. The key stays held for the unknown attempt of
// owner next, or is freed when next is zero.
func (h *hold) fail(ctx context.Context, r Receipt, next uuid.UUID) Receipt {
	return h.record(ctx, r, h.lease, func(ctx context.Context) (Receipt, error) { return h.writeFailure(ctx, r, next) })
}

func (h *hold) writeFailure(ctx context.Context, r Receipt, next uuid.UUID) (Receipt, error) {
	h.lease.ending()
	return h.ledger.write(ctx, actionsFail, r, pg.UUID(h.owner), pg.UUID(next))
}

var actionsFail = &pg.Statement[writtenReceipt]{
	Name: "actions_fail", Scan: scanWritten, SQL: letGo("$14", "$15") + insertReceipt,
}

// abandon ends a hold under which nothing was done, leaving no receipt.
func (h *hold) abandon(ctx context.Context) {
	h.lease.ending()
	defer h.lease.stop()
	h.ledger.undoNow(context.WithoutCancel(ctx), h.undo)
}

func (h *hold) undo(ctx context.Context) error {
	_, err := actionsUndo.Do(ctx, h.ledger.pool, string(h.owner[:]),
		pg.Text(h.Tenant), pg.Text(h.Key), pg.UUID(h.owner), pg.UUID(h.before))
	return unavailable("undo intent", err)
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
