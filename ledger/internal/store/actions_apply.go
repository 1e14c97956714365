package store

import (
	"context"
	"database/sql"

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
	Tx *pg.Tx
	// Name is the cursor's. With Savepoint it is also a savepoint's.
	Name      string
	Savepoint bool
}

// Open takes the locks and writes a, whose receipt is to be id.
func (b Bracket) Open(a *Action, id uuid.UUID, locks Locks) error {
	opening := "DECLARE " + b.Name + " NO SCROLL CURSOR WITH HOLD FOR SELECT chiidem_refuse_commit();"
	if b.Savepoint {
		opening = "SAVEPOINT " + b.Name + ";" + opening
	}
	script, want := []pg.Part{pg.SQL(opening), actionsReserve.With(a.args(id, pg.Int(locks.Action), pg.Int(locks.Entity))...)}, 1
	if locks.HeldEntity != "" {
		script, want = append(script, pg.SQL("SAVEPOINT chiidem_probe;"),
			actionsProbe.With(pg.Text(a.Tenant), pg.UUID(uuid.New()), pg.Text(locks.HeldEntity)),
			pg.SQL("ROLLBACK TO chiidem_probe; RELEASE chiidem_probe")), 2
	}
	written, err := b.Tx.Exec(script...)
	if err == nil && written < want || pg.Code(err) == pg.SerializationFailure { // the row in the way is newer than the snapshot
		return sql.ErrNoRows
	}
	return err
}

// The primary key is what makes an action happen once. The locks only keep a
// second proposal from waiting on it inside the database.
var actionsReserve = &pg.Statement[struct{}]{
	Name: "actions_reserve",
	SQL: `
	INSERT INTO chiidem_actions (` + intentColumns + `, receipt_id)
	SELECT ` + actionValues + `, $3::uuid WHERE ` + locksAreFree + `
	ON CONFLICT DO NOTHING
	RETURNING 1`,
}

// A Call's hold on an entity is found by trying to write one, since a SELECT
// would miss a hold that is newer than the transaction's snapshot.
var actionsProbe = &pg.Statement[struct{}]{
	Name: "actions_probe",
	SQL: `
	INSERT INTO chiidem_actions (tenant, idempotency_key, owner, held_entity,
		raw_digest, canonical_digest, action, started_at, attempts)
	VALUES ($1::text, $2::text, $2::uuid, $3::text, '', '', '', 'epoch', 0)
	ON CONFLICT DO NOTHING
	RETURNING 1`,
}

// Close writes the APPLIED receipt, and lets the transaction commit.
func (b Bracket) Close(r *Receipt) (Written, error) {
	closing := "CLOSE " + b.Name
	if b.Savepoint {
		closing += ";RELEASE " + b.Name
	}
	return receiptsApplied.In(b.Tx, closing, r.args()...)
}

// A statement in a transaction is never sent twice, so it is spared ON CONFLICT.
var receiptsApplied = &pg.Statement[Written]{
	Name: "receipts_applied", Scan: scanWritten,
	SQL: `INSERT INTO chiidem_receipts (` + receiptColumns + `) VALUES (` + receiptValues + `, $13::text) RETURNING id, at, duplicate_of`,
}

// RollBack undoes all since the savepoint.
func (b Bracket) RollBack() error {
	_, err := b.Tx.Exec(pg.SQL("ROLLBACK TO " + b.Name + "; RELEASE " + b.Name))
	return err
}

// HasLock finds a row if the transaction has an advisory lock. It takes none.
func (s Store) HasLock(ctx context.Context, lock int64) error {
	return s.do(ctx, locksHas, "", pg.Int(lock))
}

var locksHas = &pg.Statement[struct{}]{Name: "locks_has", Scan: scanKey, SQL: `
	SELECT '' FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()
		AND (classid::bigint << 32 | objid::bigint) = $1::bigint`}

// TryLock finds a row if the transaction has an advisory lock, or can take it.
func (s Store) TryLock(ctx context.Context, lock int64) error {
	return s.do(ctx, locksTry, "", pg.Int(lock))
}

var locksTry = &pg.Statement[struct{}]{Name: "locks_try", Scan: scanKey, SQL: `SELECT '' WHERE pg_try_advisory_xact_lock($1::bigint)`}
