// Package ledger records side effects in PostgreSQL so that each happens once.
//
// An [Action] names a side effect by a key, which is kept for good. Proposing
// it again does nothing and leaves a DEDUP [Receipt]:
//
//	led, err := ledger.Open(ctx, db)
//	defer led.Close()
//
//	refund := ledger.Action{Tenant: "acme", Key: "refund:SO-10884", EntityKey: "order:SO-10884", Name: "refund"}
//	receipt, err := led.Apply(ctx, refund, func(ctx context.Context, tx *sqlx.Tx) (any, error) {
//		_, err := tx.ExecContext(ctx, "UPDATE orders SET refunded = true WHERE id = $1", "SO-10884")
//		return nil, err
//	})
//
// [Ledger.Apply] is for effects in the same database, [Ledger.Call] for effects
// elsewhere, and [Ledger.RunPlan] for several in order. [Ledger.Submit] stores such
// a plan with a transaction, and [Ledger.Execute] finishes it whoever dies.
// [Ledger.Receipts] tells what became of them, and [Ledger.Follow] does so as they commit.
//
// The ledger also keeps the requests of package chiidem, through [Ledger.Claim].
package ledger
