package store

import (
	"database/sql"
	"errors"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// guardSchema is the version that brought chiidem_open_guard and
// chiidem_close_guard. On an older one, this file does their work step by step.
const guardSchema = 4

func (b Bracket) openByScript(a *Action, id uuid.UUID, locks Locks) error {
	opening := "DECLARE " + b.name() + " NO SCROLL CURSOR WITH HOLD FOR SELECT chiidem_refuse_commit()"
	if b.Depth > 0 {
		opening = "SAVEPOINT " + b.name() + ";" + opening
	}
	err := b.Tx.Exec(opening)
	if err == nil {
		_, err = actionsReserveByScript.In(b.Tx, a.args(id, locks.args()...)...)
	}
	if err == nil && locks.HeldEntity != "" {
		err = b.probe(a.Tenant, locks.HeldEntity)
	}
	return err
}

var actionsReserveByScript = &pg.Statement[struct{}]{
	Name: "actions_reserve", Params: actionParams + ", " + lockParams, Scan: scanKey, SQL: reserveIf(locksAreFree),
}

// probe finds a Call's intent on an entity by trying to write one, since a SELECT
// would miss one that is newer than the transaction's snapshot.
func (b Bracket) probe(tenant, entity string) error {
	err := b.Tx.Exec("SAVEPOINT chiidem_probe")
	if err == nil {
		_, err = actionsProbe.In(b.Tx, pg.Text(tenant), pg.UUID(uuid.New()), pg.Text(entity))
	}
	if err == nil {
		err = b.Tx.Exec("ROLLBACK TO chiidem_probe; RELEASE chiidem_probe")
	}
	return err
}

var actionsProbe = &pg.Statement[struct{}]{
	Name: "actions_probe", Params: "tenant text, owner uuid, entity text", Scan: scanKey,
	SQL: `
	INSERT INTO chiidem_actions (tenant, idempotency_key, owner, held_entity,
		raw_digest, canonical_digest, action, started_at, attempts)
	VALUES (@tenant, @owner::text, @owner, @entity, '', '', '', 'epoch', 0)
	ON CONFLICT DO NOTHING
	RETURNING ''`,
}

func (b Bracket) closeByScript(r *Receipt) (Written, error) {
	closing := "CLOSE " + b.name()
	if b.Depth > 0 {
		closing += ";RELEASE " + b.name()
	}
	written, err := receiptsAppliedByScript.In(b.Tx, r.args(pg.Text(b.name()))...)
	if err == nil || errors.Is(err, sql.ErrNoRows) { // then closing says what is amiss
		err = b.Tx.Exec(closing)
	}
	return written, err
}

var receiptsAppliedByScript = &pg.Statement[Written]{
	Name: "receipts_applied", Params: receiptParams + ", guard text", Scan: scanWritten,
	SQL: insertReceipt + ` FROM pg_cursor() guard WHERE guard.name = @guard RETURNING id, at, duplicate_of`,
}
