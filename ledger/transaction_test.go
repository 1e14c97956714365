package ledger_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

// transactions are the two ways to give Apply a transaction.
var transactions = map[string]func(*world, *ledger.Ledger, *sqlx.DB, func(context.Context, *sqlx.Tx) error) error{
	"the ledger's": func(w *world, led *ledger.Ledger, _ *sqlx.DB, work func(context.Context, *sqlx.Tx) error) error {
		return led.Transact(w.Context(), work)
	},
	"the caller's": func(w *world, led *ledger.Ledger, db *sqlx.DB, work func(context.Context, *sqlx.Tx) error) error {
		tx := db.MustBegin()
		defer tx.Rollback()
		if err := work(led.ContextWithTx(w.Context(), tx), tx); err != nil {
			return err
		}
		return tx.Commit()
	},
}

func TestActionsShareTheirTransactionsFateAndFailuresOutliveIt(t *testing.T) {
	for name, transact := range transactions {
		for _, size := range []int{1, 2, 8} {
			t.Run(fmt.Sprint(name, size), func(t *testing.T) {
				w := newWorld(t)
				db := w.connect(size)
				led := w.openOn(db)
				work := func(end error) error {
					return transact(w, led, db, func(ctx context.Context, _ *sqlx.Tx) error {
						w.gets(ledger.Applied, nil)(led.Apply(ctx, action("first", "e"), insert))
						r, err := led.Apply(ctx, action("bad", "e"), func(ctx context.Context, tx *sqlx.Tx) (any, error) {
							return tx.ExecContext(ctx, `INSERT INTO effects VALUES ('bad'); SELECT 1/0`)
						})
						if r.Disposition != ledger.Failed || err == nil || !strings.Contains(err.Error(), "division by zero") {
							t.Errorf("got %q, %v", r.Disposition, err)
						}
						w.gets(ledger.Applied, nil)(led.Apply(ctx, action("second", "e"), insert))
						w.gets(ledger.Dedup, nil)(led.Apply(ctx, action("first", "e"), insert))
						return end
					})
				}
				w.is(work(errBoom), errBoom)
				w.until("the failure is on record", func() bool { return w.history("bad") == "FAILED" })
				w.wantRows("chiidem_receipts", 1)
				w.wantRows("effects", 0)
				w.ok(work(nil))
				w.wantHistory("first", "APPLIED DEDUP")
				w.wantRows("effects", 2)
			})
		}
	}
}

func TestACallInATransactionOnAPoolOfOneSaysWhyNot(t *testing.T) {
	w := newWorld(t)
	db := w.connect(1)
	led := w.openOn(db)
	for name, transact := range transactions {
		err := transact(w, led, db, func(ctx context.Context, _ *sqlx.Tx) error {
			_, err := led.Call(ctx, action("k", ""), w.neverSend)
			return err
		})
		if err == nil || !strings.Contains(err.Error(), "SetMaxOpenConns") {
			t.Errorf("in %s transaction: %v", name, err)
		}
	}
	w.gets(ledger.Applied, nil)(led.Call(t.Context(), action("k", ""), send))
}

func TestMoreTransactionsThanConnectionsNeverDeadlock(t *testing.T) {
	w := newWorld(t)
	led := w.openOn(w.connect(3), ledger.WithLockWait(patience))
	const n = 40
	together(n, func(i int) {
		entity := fmt.Sprint(i % 3)
		err := led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
			_, err := led.RunPlan(ctx, "plan",
				ledger.ApplyStep(action(fmt.Sprint("refund", i), entity), insert),
				ledger.CallStep(action(fmt.Sprint("mail", i), entity), send))
			return err
		})
		if err != nil {
			t.Error(err)
		}
	})
	w.wantRows("chiidem_receipts WHERE disposition = 'APPLIED'", 2*n)
}

func TestGoroutinesCanApplyInOneTransaction(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	w.ok(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
		together(20, func(i int) {
			effect := insert
			if i%2 == 1 {
				effect = insertThenFail
			}
			if r, _ := led.Apply(ctx, action(fmt.Sprint(i), "e"), effect); r.OK != (i%2 == 0) {
				t.Errorf("action %d: %+v", i, r)
			}
		})
		return nil
	}))
	w.wantRows("effects", 10)
}

func TestARollbackDoesNotUnsendACall(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	w.is(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
		w.gets(ledger.Applied, nil)(led.Call(ctx, action("mail", "e"), send))
		return errBoom
	}), errBoom)
	w.gets(ledger.Dedup, nil)(led.Call(t.Context(), action("mail", "e"), w.neverSend))
}

func TestAnOldSnapshotMissesNothing(t *testing.T) {
	for _, level := range []string{"REPEATABLE READ", "SERIALIZABLE"} {
		test := func(t *testing.T, w *world) {
			led := w.open(ledger.WithLockWait(0), ledger.WithLease(3*time.Second))
			c := w.claim(led, request("k", ""))
			w.ok(led.Transact(t.Context(), func(ctx context.Context, tx *sqlx.Tx) error {
				tx.MustExec(`SET TRANSACTION ISOLATION LEVEL ` + level + `; SELECT 1`)
				w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("newer", ""), insert))
				w.gets(ledger.Dedup, nil)(led.Apply(ctx, action("newer", ""), insert))

				_, finish := w.stall(led, action("mail", "e"))
				w.gets("", ledger.ErrEntityLocked)(led.Apply(ctx, action("refund", "e"), insert))
				w.gets(ledger.Applied, nil)(finish(nil))

				w.until("the claim is renewed", func() bool { return w.count("chiidem_leases") == 1 })
				return c.SaveTx(ctx, new(response("saved")))
			}))
			w.wantReplay(led, request("k", ""), "saved")
		}
		t.Run(level, func(t *testing.T) { underEachGuard(t, test) })
	}
}
