package migrations_test

import (
	"database/sql"
	"testing"
	"time"

	"github.com/chiidem/idempotency/migrations"
)

const anotherReceipt = `INSERT INTO chiidem_receipts (tenant, id, at, ok, payload_mismatch, disposition, idempotency_key, action)
	VALUES ('acme', gen_random_uuid(), now(), true, false, 'APPLIED', 'k', 'refund')`

// behindAWriter returns a schema without feeds, in which a transaction has written a receipt.
func behindAWriter(t *testing.T) (dsn string, writer *sql.Tx) {
	dsn = ownServer(t)
	db := open(t, dsn)
	must(t, migrations.Up(t.Context(), db))
	for current, _ := status(t, db); current > 2; current, _ = status(t, db) {
		must(t, migrations.Down(t.Context(), db))
	}
	writer, err := db.BeginTx(t.Context(), nil)
	must(t, err)
	_, err = writer.Exec(anotherReceipt)
	must(t, err)
	return dsn, writer
}

func TestWritersPassAnUpgradeThatWaitsForALongTransaction(t *testing.T) {
	t.Parallel()
	dsn, long := behindAWriter(t)
	db, migrator, done := open(t, dsn), open(t, dsn), make(chan error)
	go func() { done <- migrations.Up(t.Context(), migrator) }()
	for count(t, db, `pg_locks WHERE relation = 'chiidem_receipts'::regclass AND NOT granted`) == 0 {
		time.Sleep(time.Millisecond)
	}
	run(t, db, `SET statement_timeout = '1min';`+anotherReceipt)
	must(t, long.Commit())
	must(t, <-done)
	wantCurrent(t, db)
}

func TestTheHostsLockTimeoutEndsThatWait(t *testing.T) {
	t.Parallel()
	dsn, _ := behindAWriter(t)
	wantError(t, migrations.Up(t.Context(), open(t, dsn+" lock_timeout=200")), "lock timeout")
}
