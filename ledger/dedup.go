package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// look finds what has become of the proposal's key. If it is applied, look
// writes and returns the duplicate's receipt. If it is unknown, look returns
// the receipt that says so, with errHeld unless the proposal may settle it.
// If it is free or in flight, look returns nil.
func (p *proposal) look(ctx context.Context, settles bool) (*Receipt, error) {
	found, err := p.dedup(ctx)
	if err != nil {
		return nil, unavailable("look up", orNoRow(err))
	}
	conflict := found.mismatch && p.Strict
	if !found.applied {
		doubt, err := p.ledger.Receipt(ctx, p.Tenant, found.first)
		if err != nil {
			return nil, err
		}
		if p.mismatch = found.mismatch; !settles || conflict {
			p.held, err = true, errHeld
		}
		return &doubt, err
	}

	r := p.receipt(Dedup, nil)
	r.Result = found.result
	if conflict {
		r = p.receipt(Conflict, nil)
	}
	r.DuplicateOf, r.PayloadMismatch, r.At = uuid.NullUUID{UUID: found.first, Valid: true}, found.mismatch, found.at.UTC()
	if !found.written { // by this sending, so the time is the first one's
		if r, err = p.ledger.Receipt(ctx, p.Tenant, p.id); err != nil {
			return nil, err
		}
	}
	if conflict {
		err = fmt.Errorf("%w: its name, entity or payload differs from the action that was applied", ErrConflict)
	}
	return &r, err
}

// dedup looks at what is committed, and then at what the proposal's own
// transaction has applied.
func (p *proposal) dedup(ctx context.Context) (found foundAction, err error) {
	args := func(alone bool) []pg.Value { return p.actionArgs(p.id, pg.Bool(p.Strict), pg.Bool(alone)) }
	err = sql.ErrNoRows
	looked := p.ledger.onlyConnection(ctx) == nil
	if looked {
		found, err = receiptsDedup.Do(ctx, p.ledger.pool, string(p.id[:]), args(false)...)
	}
	if err == nil && found.large {
		found.result, err = receiptsResult.Do(ctx, p.ledger.pool, string(found.first[:]), pg.Text(p.Tenant), pg.UUID(found.first))
		found.result = slices.Clone(found.result) // a flood shares one read
	}
	if errors.Is(err, sql.ErrNoRows) && p.joined != nil && !p.joined.hasEnded() {
		return inTurn(ctx, p.joined, func(tx *pg.Tx) (foundAction, error) {
			// A read can fail a serializable transaction, so it is left out when the
			// transaction lacks the lock that applying would have given it.
			if looked {
				if held, err := tx.Exec(p.actionLock.ifHeld()); held == 0 {
					return foundAction{}, cmp.Or(err, sql.ErrNoRows)
				}
			}
			return receiptsDedup.In(tx, "", args(true)...)
		})
	}
	return found, err
}

type foundAction struct {
	first                      uuid.UUID
	applied, mismatch, written bool
	result                     []byte
	large                      bool // the result is too large to ride in a batch
	at                         time.Time
}

// An action counts only with its receipt, so nothing is a duplicate of an
// effect that has yet to commit. No lock is needed: applied is for good.
var receiptsDedup = &pg.Statement[foundAction]{
	Name: "receipts_dedup", Merged: true,
	SQL: `
	WITH found AS (
		SELECT asked.*, first.id AS first, first.result, a.receipt_id IS NOT NULL AS applied,
			a.raw_digest <> asked.raw_digest AND a.canonical_digest <> asked.canonical_digest AS mismatch,
			NOT alone AND (pg_column_size(first.result) > 4096 OR pg_column_compression(first.result) IS NOT NULL) IS TRUE AS large
		FROM unnest($1::text[], $2::text[], $3::uuid[], $4::bytea[], $5::bytea[],
			$6::text[], $7::text[], $8::text[], $9::text[], $10::boolean[], $11::boolean[])
			AS asked (tenant, idempotency_key, id, raw_digest, canonical_digest, action, entity_key, plan_id, request_id, strict, alone)
		JOIN chiidem_actions a ON a.tenant = asked.tenant AND a.idempotency_key = asked.idempotency_key
		JOIN chiidem_receipts first ON first.tenant = a.tenant AND first.id = coalesce(a.receipt_id, a.owner)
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
		large, CASE WHEN NOT large THEN result END, statement_timestamp()
	FROM found`,
	Scan: func(rows *sql.Rows) (key string, f foundAction, err error) {
		var id uuid.UUID
		err = rows.Scan(&id, &f.first, &f.applied, &f.mismatch, &f.written, &f.large, &f.result, &f.at)
		return string(id[:]), f, err
	},
}

var receiptsResult = &pg.Statement[[]byte]{
	Name: "receipts_result", MaxBatch: 64,
	SQL: `SELECT id, result FROM chiidem_receipts WHERE tenant = $1::text AND id = $2::uuid`,
	Scan: func(rows *sql.Rows) (key string, result []byte, err error) {
		var id uuid.UUID
		err = rows.Scan(&id, &result)
		return string(id[:]), result, err
	},
}
