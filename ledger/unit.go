package ledger

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

var errCommitInDoubt = errors.New("the action may have been applied")

// unit is what one Apply commits or rolls back: a transaction of its own, or a
// savepoint in the one that it joined.
type unit struct {
	*txn
	joined    *level
	savepoint string
	opening   string
	forget    func()
}

func (p *proposal) open(ctx context.Context) (*unit, error) {
	if p.joined == nil {
		t, err := p.ledger.begin(ctx, p.rushing)
		return &unit{txn: t}, err
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	// The name is unique, so that a failure to set it cannot roll back an outer one.
	savepoint := "chiidem_" + hex.EncodeToString(p.id[:])
	if err := p.joined.takeTurn(ctx); err != nil {
		return nil, err
	}
	return &unit{txn: p.joined.txn, joined: p.joined, opening: "SAVEPOINT " + savepoint + ";", savepoint: savepoint}, nil
}

func (u *unit) commit(r Receipt) (Receipt, error) {
	after := ""
	if u.joined != nil {
		after = "RELEASE " + u.savepoint
	}
	written, err := receiptsApplied.In(u.Tx, after, r.args()...)
	if err != nil {
		return r, inTx("write receipt", err)
	}
	r.At = written.at
	if u.joined != nil {
		u.joined.endTurn()
		return r, nil
	}
	u.expect(nil, func(ctx context.Context) error {
		_, err := u.ledger.Receipt(ctx, r.Tenant, r.ID)
		return err
	})
	if err = u.txn.commit(); err != nil && !pg.Refused(err) {
		err = fmt.Errorf("%w: %w", errCommitInDoubt, err)
	}
	return r, err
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
	if _, err := u.Exec(pg.SQL("ROLLBACK TO " + u.savepoint + "; RELEASE " + u.savepoint)); err != nil {
		u.expect(inTx("roll back an action", err), nil)
	}
}
