package store

import (
	"context"
	"database/sql"
	"strconv"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Bracket is the part of a transaction that one Apply commits or rolls back.
//
// A cursor guards it, so that half an action never counts: a commit has to run
// a held cursor's query, and this one fails; after a rollback there is no cursor
// to close. A deferred constraint would have to read, which makes unrelated
// serializable transactions fail each other.
type Bracket struct {
	Tx     *pg.Tx
	Schema *Schema
	// Depth is zero for a whole transaction. Any other has a savepoint.
	Depth int
}

// name is the cursor's and the savepoint's. Each depth has its own, so that a
// failure to set a savepoint cannot roll back an outer one.
func (b Bracket) name() string { return "chiidem_apply_" + strconv.Itoa(b.Depth) }

// Open takes the locks, sets the guard and writes a, whose receipt is to be id.
func (b Bracket) Open(a *Action, id uuid.UUID, locks Locks) (err error) {
	if b.Schema.Version < guardSchema {
		err = b.openByScript(a, id, locks)
	} else if err = b.savepoint("SAVEPOINT "); err == nil {
		_, err = actionsReserve.In(b.Tx, a.args(id, locks.args(pg.Text(b.Schema.Name), pg.Text(b.name()))...)...)
	}
	// The row in the way may be newer than the snapshot. A lost statement needs only another try.
	if code := pg.Code(err); code == pg.SerializationFailure || code == pg.UnknownStatement {
		return sql.ErrNoRows
	}
	return err
}

// The primary key is what makes an action happen once. The locks only keep a
// second proposal from waiting on it inside the database.
var actionsReserve = &pg.Statement[struct{}]{
	Name: "actions_reserve", Params: actionParams + ", " + lockParams + ", schema text, guard text", Scan: scanKey,
	SQL: reserveIf(`CASE WHEN ` + locksAreFree + ` THEN chiidem_open_guard(@schema::regnamespace, @guard, @tenant, @held_entity) END`),
}

func reserveIf(free string) string {
	return `
	INSERT INTO chiidem_actions (` + actionColumns + `, receipt_id)
	SELECT ` + actionValues + `, @owner WHERE ` + free + `
	ON CONFLICT DO NOTHING
	RETURNING ''`
}

// Close writes the APPLIED receipt, and lets the transaction commit.
func (b Bracket) Close(r *Receipt) (Written, error) {
	if b.Schema.Version < guardSchema {
		return b.closeByScript(r)
	}
	written, err := receiptsApplied.In(b.Tx, r.args(pg.Text(b.name()))...)
	if err == nil {
		err = b.savepoint("RELEASE ")
	}
	return written, err
}

// After a rollback by the effect, a receipt without its guard would commit at once.
// A statement in a transaction is never sent twice, so it is spared ON CONFLICT.
var receiptsApplied = &pg.Statement[Written]{
	Name: "receipts_applied", Params: receiptParams + ", guard text", Scan: scanWritten,
	SQL: insertReceipt + ` WHERE chiidem_close_guard(@guard::refcursor) RETURNING id, at, duplicate_of`,
}

func (b Bracket) savepoint(command string) error {
	if b.Depth == 0 {
		return nil
	}
	return b.Tx.Exec(command + b.name())
}

// RollBack undoes all since the savepoint.
func (b Bracket) RollBack() error {
	return b.Tx.Exec("ROLLBACK TO " + b.name() + "; RELEASE " + b.name())
}

// HasLock finds a row if the transaction has an advisory lock. It takes none.
func (s Store) HasLock(ctx context.Context, lock int64) error {
	return s.do(ctx, locksHas, "", pg.Int(lock))
}

var locksHas = &pg.Statement[struct{}]{Name: "locks_has", Params: "lock bigint", Scan: scanKey, SQL: `
	SELECT '' FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()
		AND (classid::bigint << 32 | objid::bigint) = @lock`}

// TryLock finds a row if the transaction has an advisory lock, or can take it.
func (s Store) TryLock(ctx context.Context, lock int64) error {
	return s.do(ctx, locksTry, "", pg.Int(lock))
}

var locksTry = &pg.Statement[struct{}]{Name: "locks_try", Params: "lock bigint", Scan: scanKey, SQL: `SELECT '' WHERE pg_try_advisory_xact_lock(@lock)`}
