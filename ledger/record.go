package ledger

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// receiptColumns, receiptValues and Receipt.args describe a new receipt. A
// statement's own parameters follow from $14.
const (
	receiptColumns = `tenant, idempotency_key, id, action, entity_key, plan_id, request_id,
		payload_mismatch, result, error, reason, ok, at, disposition`
	receiptValues = `$1::text, $2::text, $3::uuid, $4::text, $5::text, $6::text, $7::text,
		$8::boolean, $9::json, $10::text, $11::text, $12::boolean, statement_timestamp()`
	receiptReturning = ` ON CONFLICT DO NOTHING RETURNING id, at, duplicate_of`

	insertReceipt = `
	INSERT INTO chiidem_receipts (` + receiptColumns + `) VALUES (` + receiptValues + `, $13::text)` + receiptReturning
)

func (r *Receipt) args(more ...pg.Value) []pg.Value {
	return append([]pg.Value{
		pg.Text(r.Tenant), pg.Text(r.Key), pg.UUID(r.ID), pg.Text(r.Action),
		pg.TextOrNull(r.EntityKey), pg.TextOrNull(r.PlanID), pg.TextOrNull(r.RequestID),
		pg.Bool(r.PayloadMismatch), pg.TextOrNull(string(r.Result)), pg.TextOrNull(r.Error), pg.TextOrNull(r.Reason),
		pg.Bool(r.OK), pg.Text(string(r.Disposition)),
	}, more...)
}

// A receipt that is sent twice meets its own ID.
var receiptsInsert = &pg.Statement[writtenReceipt]{Name: "receipts_insert", SQL: insertReceipt, Scan: scanWritten}

type writtenReceipt struct {
	at          time.Time
	duplicateOf uuid.NullUUID
}

func scanWritten(rows *sql.Rows) (key string, w writtenReceipt, err error) {
	var id uuid.UUID
	err = rows.Scan(&id, &w.at, &w.duplicateOf)
	w.at = w.at.UTC()
	return string(id[:]), w, err
}

// write runs a statement that ends in r's insert, and returns r as stored.
func (l *Ledger) write(ctx context.Context, s *pg.Statement[writtenReceipt], r Receipt, more ...pg.Value) (Receipt, error) {
	written, err := s.Do(ctx, l.pool, string(r.ID[:]), r.args(more...)...)
	if errors.Is(err, sql.ErrNoRows) || written.duplicateOf.Valid {
		return l.Receipt(ctx, r.Tenant, r.ID)
	}
	r.At = written.at
	return r, unavailable("write receipt", err)
}

// recordPatience is how long a receipt waits in memory for the database.
const recordPatience = 24 * time.Hour

// record writes r, of something that has happened whatever becomes of ctx or
// the database. held, which may be nil, is kept until then.
func (p *proposal) record(ctx context.Context, r Receipt, held *lease, write func(context.Context) (Receipt, error)) Receipt {
	hurried, cancel := p.ledger.pool.Hurry(context.WithoutCancel(ctx))
	defer cancel()
	stored, err := write(hurried)
	if err == nil {
		held.stop()
		return stored
	}
	e := p.event()
	e.Kind, e.Outcome, e.Err = EventWrite, "deferred", err
	p.ledger.Report(ctx, e)
	p.recordLater(held, write)
	return r.unwritten()
}

func (p *proposal) recordLater(held *lease, write func(context.Context) (Receipt, error)) {
	p.ledger.persist(recordPatience, held, func(ctx context.Context) error {
		_, err := write(ctx)
		return err
	})
}

// unwritten gives r this machine's time, for want of the database's.
func (r Receipt) unwritten() Receipt {
	r.At = time.Now().UTC()
	return r
}
