package store

import (
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Receipt is a row of chiidem_receipts. An empty text is NULL.
type Receipt struct {
	ID                                                uuid.UUID
	Tenant, Key, EntityKey, Action, PlanID, RequestID string
	Disposition, Error, Reason                        string
	OK, PayloadMismatch                               bool
	Result                                            []byte
	Erased                                            Erased
	Written
}

// Erased says when and why a receipt was erased, if it was.
type Erased struct {
	At     sql.NullTime
	Reason string
}

// Written is the part of a receipt that the database decides.
type Written struct {
	At          time.Time
	DuplicateOf uuid.NullUUID
}

// These and Receipt.args describe a new receipt.
const (
	receiptParams = `tenant text, key text, id uuid, action text, entity_key text, plan_id text, request_id text,
		mismatch boolean, result json, error text, reason text, ok boolean, disposition text`
	receiptColumns = `tenant, idempotency_key, id, action, entity_key, plan_id, request_id, payload_mismatch, result, error, ok, at`
	receiptValues  = `@tenant, @key, @id, @action, @entity_key, @plan_id, @request_id, @mismatch, @result, @error, @ok, statement_timestamp()`

	insertReceipt = `
	INSERT INTO chiidem_receipts (` + receiptColumns + `, reason, disposition)
	SELECT ` + receiptValues + `, @reason, @disposition`
	receiptReturning = ` ON CONFLICT DO NOTHING RETURNING id, at, duplicate_of`
)

func (r *Receipt) args(more ...pg.Value) []pg.Value {
	return append([]pg.Value{
		pg.Text(r.Tenant), pg.Text(r.Key), pg.UUID(r.ID), pg.Text(r.Action),
		pg.TextOrNull(r.EntityKey), pg.TextOrNull(r.PlanID), pg.TextOrNull(r.RequestID),
		pg.Bool(r.PayloadMismatch), pg.TextOrNull(string(r.Result)), pg.TextOrNull(r.Error), pg.TextOrNull(r.Reason),
		pg.Bool(r.OK), pg.Text(r.Disposition),
	}, more...)
}

// InsertReceipt writes a receipt that changes no action.
func (s Store) InsertReceipt(ctx context.Context, r *Receipt) (Written, error) {
	return receiptsInsert.Do(ctx, s.on, string(r.ID[:]), r.args()...)
}

// A receipt that is sent twice meets its own ID.
var receiptsInsert = &pg.Statement[Written]{
	Name: "receipts_insert", Params: receiptParams, Scan: scanWritten,
	SQL: insertReceipt + ` {FROM jobs}` + receiptReturning,
}

func scanWritten(rows *sql.Rows) (key string, w Written, err error) {
	var id uuid.UUID
	err = rows.Scan(&id, &w.At, &w.DuplicateOf)
	return string(id[:]), w, err
}

// Prior is what an earlier attempt has made of a key.
type Prior struct {
	// Receipt is the ID of its APPLIED receipt, or else of its UNKNOWN one.
	Receipt           uuid.UUID
	Applied, Mismatch bool
	Result            []byte
	Erased            Erased
	// Wrote says that this sending of the statement wrote a receipt, At.
	Wrote bool
	At    time.Time
	large bool // the result is too large to ride in a batch
}

// Dedup finds a's key unless it is free or in flight. If it is applied, Dedup
// writes the receipt id: CONFLICT for a strict mismatch, and otherwise DEDUP.
func (s Store) Dedup(ctx context.Context, a *Action, id uuid.UUID, strict bool) (Prior, error) {
	_, alone := s.on.(*pg.Tx)
	found, err := receiptsDedup.Do(ctx, s.on, string(id[:]), a.args(id, pg.Bool(strict), pg.Bool(alone))...)
	if err == nil && found.large {
		found.Result, err = receiptsResult.Do(ctx, s.on, string(found.Receipt[:]), pg.Text(a.Tenant), pg.UUID(found.Receipt))
		found.Result = slices.Clone(found.Result) // a flood shares one read
	}
	return found, err
}

// An action counts only with its receipt, so nothing is a duplicate of an
// effect that has yet to commit. No lock is needed: applied is for good.
// OFFSET 0 fixes the order of the lookups. Left to itself on tables without
// statistics, the planner would pair every action of a tenant with every receipt.
var receiptsDedup = &pg.Statement[Prior]{
	Name: "receipts_dedup", Params: actionParams + ", strict boolean, alone boolean",
	SQL: `
	WITH found AS (
		SELECT a.tenant, a.idempotency_key, @owner AS id, @action AS action, @entity_key AS entity_key,
			@plan_id AS plan_id, @request_id AS request_id, @strict AS strict,
			first.id AS first, first.result, a.receipt_id IS NOT NULL AS applied,
			first_erased.at AS erased_at, coalesce(first_erased.reason, '') AS erased_reason,
			a.raw_digest <> @raw AND a.canonical_digest <> @canonical AS mismatch,
			NOT @alone AND (pg_column_size(first.result) > 4096 OR pg_column_compression(first.result) IS NOT NULL) IS TRUE AS large
		FROM {jobs,} LATERAL (SELECT * FROM chiidem_actions WHERE tenant = @tenant AND idempotency_key = @key OFFSET 0) a,
			LATERAL (SELECT * FROM chiidem_receipts WHERE tenant = @tenant AND id = coalesce(a.receipt_id, a.owner) OFFSET 0) first,
			` + erasureOf("first") + `
	), written AS (
		INSERT INTO chiidem_receipts (tenant, idempotency_key, id, action, entity_key, plan_id, request_id,
			disposition, ok, duplicate_of, payload_mismatch, at)
		SELECT tenant, idempotency_key, id, action, entity_key, plan_id, request_id,
			CASE WHEN mismatch AND strict THEN 'CONFLICT' ELSE 'DEDUP' END, NOT (mismatch AND strict),
			first, mismatch, statement_timestamp()
		FROM found WHERE applied
		ON CONFLICT DO NOTHING
		RETURNING id
	)
	SELECT id, first, applied, mismatch, id IN (SELECT id FROM written),
		large, CASE WHEN NOT large THEN result END, statement_timestamp(), erased_at, erased_reason
	FROM found`,
	Scan: func(rows *sql.Rows) (key string, f Prior, err error) {
		var id uuid.UUID
		err = rows.Scan(&id, &f.Receipt, &f.Applied, &f.Mismatch, &f.Wrote, &f.large, &f.Result, &f.At, &f.Erased.At, &f.Erased.Reason)
		return string(id[:]), f, err
	},
}

var receiptsResult = &pg.Statement[[]byte]{
	Name: "receipts_result", Params: "tenant text, id uuid", MaxBatch: 64,
	SQL: `SELECT r.id, r.result FROM chiidem_receipts r {, jobs} WHERE r.tenant = @tenant AND r.id = @id`,
	Scan: func(rows *sql.Rows) (key string, result []byte, err error) {
		var id uuid.UUID
		err = rows.Scan(&id, &result)
		return string(id[:]), result, err
	},
}
