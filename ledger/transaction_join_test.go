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

// occupy starts an Apply whose effect waits until finish, and then inserts.
func (w *world) occupy(ctx context.Context, led *ledger.Ledger, a ledger.Action) (finish func() error) {
	inside, goOn, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	go func() {
		_, err := led.Apply(ctx, a, func(ctx context.Context, tx *sqlx.Tx) (any, error) {
			close(inside)
			<-goOn
			return insert(ctx, tx)
		})
		done <- err
	}()
	select {
	case <-inside:
	case err := <-done:
		w.Fatalf("the effect did not run: %v", err)
	}
	return func() error {
		close(goOn)
		return <-done
	}
}

// underEachGuard runs test on the latest schema and on the first, where an Apply
// sets its guard by other statements.
func underEachGuard(t *testing.T, test func(*testing.T, *world)) {
	t.Parallel()
	t.Run("latest schema", func(t *testing.T) { test(t, newWorld(t)) })
	t.Run("first schema", func(t *testing.T) {
		w := newWorld(t)
		w.migrateDownTo(1)
		test(t, w)
	})
}

func TestACommitInsideAnApplyKeepsNoneOfIt(t *testing.T) { underEachGuard(t, commitInsideAnApply) }

func commitInsideAnApply(t *testing.T, w *world) {
	led := w.open()

	w.gets(ledger.Failed, errBoom)(led.Apply(t.Context(), action("own", ""), func(ctx context.Context, tx *sqlx.Tx) (any, error) {
		if _, err := insert(ctx, tx); err != nil {
			return nil, err
		}
		if err := tx.Commit(); err == nil || !strings.Contains(err.Error(), "in the middle of an Apply") {
			return nil, fmt.Errorf("the commit was not refused: %w", err)
		}
		return nil, errBoom
	}))

	var finish func() error
	err := led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
		finish = w.occupy(ctx, led, action("left running", ""))
		return nil
	})
	if late := finish(); err == nil || late == nil {
		t.Fatalf("Transact: %v; Apply: %v", err, late)
	}

	w.wantRows("effects", 0)
	for _, key := range []string{"own", "left running"} {
		w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action(key, ""), insert))
		w.wantHistory(key, "FAILED APPLIED")
	}
}

func TestACallDoesNotTrustALockThatItsTransactionHasLost(t *testing.T) {
	for name, lose := range map[string]func(*sqlx.Tx){
		"committed":   func(tx *sqlx.Tx) { _ = tx.Commit() },
		"rolled back": func(tx *sqlx.Tx) { tx.MustExec("ROLLBACK TO before") },
		"aborted":     func(tx *sqlx.Tx) { _, _ = tx.Exec("SELECT 1/0") },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			led, tx := w.open(ledger.WithLockWait(0)), w.db.MustBegin()
			defer tx.Rollback()
			tx.MustExec("SAVEPOINT before")
			ctx := led.ContextWithTx(t.Context(), tx)
			w.gets(ledger.Applied, nil)(led.Apply(ctx, action("refund", "order"), insert))
			lose(tx)

			finish := w.occupy(t.Context(), w.open(), action("other", "order"))
			_, err := led.Call(ctx, action("mail", "order"), w.neverSend)
			w.ok(finish())
			if name != "aborted" { // which cannot look for duplicates either
				w.is(err, ledger.ErrEntityLocked)
			}
			w.gets(ledger.Applied, nil)(led.Call(t.Context(), action("mail", "order"), send))
		})
	}
}

func TestACallWaitsForAnApplyOfItsOwnTransaction(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	w.ok(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
		finish := w.occupy(ctx, led, action("refund", "order"))
		short, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
		defer cancel()
		_, err := led.Call(short, action("mail", "order"), w.neverSend)
		w.ok(finish())
		w.is(err, context.DeadlineExceeded)
		w.gets(ledger.Applied, nil)(led.Call(ctx, action("mail", "order"), send))
		return nil
	}))
}

func TestAnEffectThatProposesUnderTheOuterContextDoesNotHang(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithTimeout(5 * time.Second))
	w.is(led.Transact(t.Context(), func(outer context.Context, _ *sqlx.Tx) error {
		_, err := led.Apply(outer, action("a", "order"), func(context.Context, *sqlx.Tx) (any, error) {
			return led.Apply(outer, action("b", "order"), insert)
		})
		return err
	}), ledger.ErrEntityLocked)
}

func TestAPoolOfOneCanCallOnceTheCallersTransactionHasEnded(t *testing.T) {
	w := newWorld(t)
	db := w.connect(1)
	led := w.openOn(db)
	tx := db.MustBegin()
	ctx := led.ContextWithTx(t.Context(), tx)
	w.gets(ledger.Applied, nil)(led.Apply(ctx, action("refund", "order"), insert))
	w.ok(tx.Commit())
	w.gets(ledger.Applied, nil)(led.Call(ctx, action("mail", "order"), send))
}

func TestATransactionFindsItsOwnActionUnderAnotherContext(t *testing.T) {
	w := newWorld(t)
	led, tx := w.open(ledger.WithLockWait(0)), w.db.MustBegin()
	defer tx.Rollback()
	tx.MustExec("SET CONSTRAINTS ALL IMMEDIATE") // which must not disturb the guard on commits
	const keys = 16                              // enough for lock numbers of either sign
	for i := range keys {
		for _, want := range []ledger.Disposition{ledger.Applied, ledger.Dedup} {
			w.gets(want, nil)(led.Apply(led.ContextWithTx(t.Context(), tx), action(fmt.Sprint(i), "order"), insert))
		}
	}
	w.ok(tx.Commit())
	w.wantRows("effects", keys)
}

func TestARollbackInsideAnApplyLeavesNoAppliedReceipt(t *testing.T) {
	underEachGuard(t, func(t *testing.T, w *world) {
		_, err := w.open().Apply(t.Context(), action("k", ""), func(ctx context.Context, tx *sqlx.Tx) (any, error) {
			_, err := tx.ExecContext(ctx, "INSERT INTO effects VALUES ('undone'); ROLLBACK")
			return "done", err
		})
		if err == nil {
			t.Error("the action counts as applied")
		}
		w.wantHistory("k", "FAILED")
	})
}

func TestAPlainTransactionOfAnyPoolCanBeJoined(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for i := range 8 { // so that the ledger has prepared its statements on its own pool
		db := w.db
		if i%2 == 1 {
			db = w.connect(1)
		}
		tx, err := db.BeginTx(t.Context(), nil)
		w.ok(err)
		w.gets(ledger.Applied, nil)(led.Apply(led.ContextWithSQLTx(t.Context(), tx), action(fmt.Sprint(i), "order"),
			func(ctx context.Context, joined *sqlx.Tx) (any, error) {
				// The same transaction, handed in afresh.
				w.gets(ledger.Applied, nil)(led.Apply(led.ContextWithSQLTx(t.Context(), tx), action(fmt.Sprint("inner", i), ""), insert))
				_, err := joined.NamedExecContext(ctx, "INSERT INTO effects VALUES (:name)", struct{ Name string }{"named"})
				return nil, err
			}))
		if i < 6 {
			w.ok(tx.Commit())
		} else {
			w.ok(tx.Rollback())
		}
	}
	w.wantRows("effects", 12)
	w.wantRows("chiidem_receipts", 12)
}
