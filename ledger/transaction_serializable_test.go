package ledger_test

import (
	"context"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

// A predicate lock on an index page would make transactions fail each other
// that share nothing but the ledger.
func TestTheLedgerTakesNoPredicateLockInASerializableTransaction(t *testing.T) {
	for name, work := range map[string]func(context.Context, *world, *ledger.Ledger){
		"applied": func(ctx context.Context, w *world, led *ledger.Ledger) {
			w.gets(ledger.Applied, nil)(led.Apply(ctx, action("new", "free"), insert))
		},
		"a duplicate": func(ctx context.Context, w *world, led *ledger.Ledger) {
			w.gets(ledger.Applied, nil)(led.Apply(w.Context(), action("old", ""), insert))
			w.gets(ledger.Dedup, nil)(led.Apply(ctx, action("old", ""), insert))
		},
		"locked out": func(ctx context.Context, w *world, led *ledger.Ledger) {
			finish := w.occupy(w.Context(), led, action("first", "taken"))
			defer func() { w.ok(finish()) }()
			w.gets("", ledger.ErrEntityLocked)(led.Apply(ctx, action("second", "taken"), insert))
			w.gets("", ledger.ErrEntityLocked)(led.Call(ctx, action("first", "taken"), w.neverSend))
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newServerWorld(t, "UTF8")
			led := w.open(ledger.WithLockWait(0))
			claim := w.claim(led, request("k", ""))
			// Predicate locks outlive a commit while an older transaction is open.
			w.lock(`SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; SELECT 1`)
			w.ok(led.Transact(t.Context(), func(ctx context.Context, tx *sqlx.Tx) error {
				tx.MustExec(`SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; SELECT FROM effects`)
				work(ctx, w, led)
				return claim.SaveTx(ctx, new(response("saved")))
			}))
			const locksOn = `pg_locks WHERE mode = 'SIReadLock' AND relation::regclass::text LIKE `
			w.wantRows(locksOn+`'effects'`, 1)
			w.wantRows(locksOn+`'chiidem%'`, 0)
		})
	}
}
