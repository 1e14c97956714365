package ledger

import (
	"context"
	"database/sql"
	"encoding/hex"
	"errors"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// unit is what one Apply commits or rolls back: a transaction of its own, or a
// savepoint in the one that it joined.
type unit struct {
	*txn
	joined *level
	name   string // of its savepoint and its guard
	forget func()
}

func (p *proposal) open(ctx context.Context) (*unit, error) {
	for p.joined != nil {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if err := p.joined.takeTurn(ctx); err != nil {
			return nil, err
		}
		if !p.joined.closed.Load() {
			break
		}
		p.joined.endTurn()
		if p.joined.outer == nil && !p.joined.hasCommitted() {
			return nil, errNotCommitted
		}
		p.joined = p.joined.outer
	}
	if p.joined == nil {
		t, err := p.ledger.begin(ctx, p.rushing)
		return &unit{txn: t, name: "chiidem_apply"}, err
	}
	// The name is unique, so that a failure to set it cannot roll back an outer one.
	return &unit{txn: p.joined.txn, joined: p.joined, name: "chiidem_" + hex.EncodeToString(p.id[:])}, nil
}

// opening guards the unit until closing, so that half an action never counts.
// A commit has to run a held cursor's query, and this one fails; after a
// rollback there is no cursor to close. A deferred constraint would have to
// read, which makes unrelated serializable transactions fail each other.
func (u *unit) opening() string {
	guard := "DECLARE " + u.name + " NO SCROLL CURSOR WITH HOLD FOR SELECT chiidem_refuse_commit();"
	if u.joined == nil {
		return guard
	}
	return "SAVEPOINT " + u.name + ";" + guard
}

func (u *unit) closing() string {
	if u.joined == nil {
		return "CLOSE " + u.name
	}
	return "CLOSE " + u.name + ";RELEASE " + u.name
}

// commit ends the unit unless it returns an error that is not in doubt.
func (u *unit) commit(r Receipt) (_ Receipt, inDoubt bool, err error) {
	written, err := receiptsApplied.In(u.Tx, u.closing(), r.args()...)
	// The ledger cannot stop the caller from committing what may yet land.
	inDoubt = err != nil && !u.ours && !pg.Refused(err) && !errors.Is(err, sql.ErrTxDone)
	if err != nil && !inDoubt {
		return r, false, inTx("write receipt", err)
	}
	r.At = written.at
	if u.joined != nil {
		u.joined.endTurn()
		return r, inDoubt, inTx("write receipt", err)
	}
	u.expect(nil, func(ctx context.Context) error {
		_, err := u.ledger.Receipt(ctx, r.Tenant, r.ID)
		return err
	})
	err = u.txn.commit()
	return r, err != nil && !pg.Refused(err), err
}

// A statement in a transaction is never sent twice, so it is spared ON CONFLICT.
var receiptsApplied = &pg.Statement[writtenReceipt]{
	Name: "receipts_applied", Scan: scanWritten,
	SQL: `INSERT INTO chiidem_receipts (` + receiptColumns + `) VALUES (` + receiptValues + `, $13::text) RETURNING id, at, duplicate_of`,
}

func (u *unit) rollback() {
	if u.joined == nil {
		u.txn.rollback()
		return
	}
	defer u.joined.endTurn()
	if u.forget != nil {
		u.forget()
	}
	if _, err := u.Exec(pg.SQL("ROLLBACK TO " + u.name + "; RELEASE " + u.name)); err != nil {
		u.expect(inTx("roll back an action", err), nil)
	}
}
