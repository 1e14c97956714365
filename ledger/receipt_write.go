package ledger

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// receipt returns the proposal's receipt, not yet written.
func (p *proposal) receipt(d Disposition, cause error) Receipt {
	r := Receipt{
		ID: p.id, Tenant: p.Tenant, Key: p.Key, EntityKey: p.EntityKey, Action: p.Name,
		Disposition: d, OK: d == Applied || d == Dedup, PlanID: p.PlanID, RequestID: p.RequestID,
	}
	if cause != nil {
		r.Error = storable(cause.Error(), maxNote)
	}
	return r
}

func (r *Receipt) row() *store.Receipt {
	return &store.Receipt{
		ID: r.ID, Tenant: r.Tenant, Key: r.Key, EntityKey: r.EntityKey, Action: r.Action, PlanID: r.PlanID, RequestID: r.RequestID,
		Disposition: string(r.Disposition), Error: r.Error, Reason: r.Reason, OK: r.OK, PayloadMismatch: r.PayloadMismatch, Result: r.Result,
	}
}

// receiptWriter writes one receipt and returns it as stored. It may be called again.
type receiptWriter func(context.Context) (Receipt, error)

func (l *Ledger) writer(r Receipt, statement func(context.Context, *store.Receipt) (store.Written, error)) receiptWriter {
	return func(ctx context.Context) (Receipt, error) {
		written, err := statement(ctx, r.row())
		switch {
		case errors.Is(err, sql.ErrNoRows), written.DuplicateOf.Valid: // sent twice, or stored as a late result
			return l.Receipt(ctx, r.Tenant, r.ID)
		case err != nil:
			return Receipt{}, unavailable("write receipt", err)
		}
		stored := r
		stored.At = written.At.UTC()
		return stored, nil
	}
}

// recordPatience is how long a receipt waits in memory for the database.
const recordPatience = 24 * time.Hour

// record writes r, of something that has happened whatever becomes of ctx or
// the database. Then it calls written, which may be nil.
func (p *proposal) record(ctx context.Context, r Receipt, write receiptWriter, written func()) Receipt {
	hurried, cancel := p.ledger.pool.Hurry(context.WithoutCancel(ctx))
	defer cancel()
	stored, err := write(hurried)
	if err != nil {
		e := p.event(EventWrite)
		e.Outcome, e.Err = "deferred", err
		p.ledger.Report(ctx, e)
		p.recordLater(write, written)
		return r.unwritten()
	}
	if written != nil {
		written()
	}
	return stored
}

func (p *proposal) recordLater(write receiptWriter, written func()) {
	p.ledger.writeLater(recordPatience, func(ctx context.Context) error {
		_, err := write(ctx)
		return err
	}, written)
}

// unwritten gives r this machine's time, for want of the database's.
func (r Receipt) unwritten() Receipt {
	r.At = time.Now().UTC()
	return r
}
