package ledger_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

// savers are the two ways to save the response "first".
func savers(w *world, led *ledger.Ledger) map[string]func(*ledger.Claim) error {
	return map[string]func(*ledger.Claim) error{
		"alone": func(c *ledger.Claim) error { return c.Save(w.Context(), response("first")) },
		"in a transaction": func(c *ledger.Claim) error {
			return led.Transact(w.Context(), func(ctx context.Context, _ *sqlx.Tx) error { return c.SaveTx(ctx, new(response("first"))) })
		},
	}
}

func TestAContextThatOutlivesItsTransactionFollowsItsFate(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	escape := func(end error) (escaped context.Context) {
		w.is(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
			escaped = context.WithoutCancel(ctx)
			return end
		}), end)
		return escaped
	}
	work := func(ctx context.Context, _ *sqlx.Tx) error {
		_, err := led.Apply(ctx, action("inner", "e"), insert)
		return err
	}

	ctx := escape(errBoom)
	_, err := led.Apply(ctx, action("k", "e"), insert)
	for _, err := range []error{err, led.Transact(ctx, work)} {
		if err == nil || !strings.Contains(err.Error(), "did not commit") {
			t.Errorf("after a rollback: %v", err)
		}
	}
	w.wantRows("chiidem_receipts", 0)

	ctx = escape(nil)
	w.gets(ledger.Applied, nil)(led.Apply(ctx, action("k", "e"), insert))
	w.ok(led.Transact(ctx, work))
	w.wantRows("effects", 2)
}

func TestWorkThatRacesItsTransactionsCommitIsApplied(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithLockWait(patience))
	const rounds = 30
	for i := range rounds {
		done := make(chan error, 2)
		w.ok(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
			ctx = context.WithoutCancel(ctx)
			go func() {
				_, err := led.Apply(ctx, action(fmt.Sprint(i), "e"), insert)
				done <- err
			}()
			go func() {
				done <- led.Transact(ctx, func(ctx context.Context, tx *sqlx.Tx) error {
					_, err := insert(ctx, tx)
					return err
				})
			}()
			time.Sleep(time.Duration(i) * 50 * time.Microsecond) // moves the point where they meet
			return nil
		}))
		w.ok(errors.Join(<-done, <-done))
	}
	w.wantRows("effects", 2*rounds)
}

func TestAReceiptThatMayYetLandGetsNoFailedBesideIt(t *testing.T) {
	w := newWorld(t)
	db := w.connect(8)
	led := w.openOn(db, ledger.WithTimeout(time.Second))
	tx := db.MustBegin()
	defer tx.Rollback()
	var unlock func()
	w.gets("", ledger.ErrUnavailable)(led.Apply(led.ContextWithTx(t.Context(), tx), action("k", ""), func(ctx context.Context, tx *sqlx.Tx) (any, error) {
		unlock = w.lock("LOCK chiidem_receipts")
		return insert(ctx, tx)
	}))
	unlock()
	want := ""
	if tx.Commit() == nil {
		want = "APPLIED"
	}
	w.ok(led.Shutdown(t.Context()))
	w.wantHistory("k", want)
	w.wantRows("effects", w.count("chiidem_receipts"))
}

func TestTransactionsThatWaitForOneEntityLeaveRoomForOthers(t *testing.T) {
	w := newWorld(t)
	led := w.openOn(w.connect(16), ledger.WithLockWait(time.Hour))
	_, finish := w.stall(led, action("holder", "e"))
	const waiters = 45
	ended := make(chan error, waiters)
	apply := func(a ledger.Action) error {
		return led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
			_, err := led.Apply(ctx, a, insert)
			return err
		})
	}
	for i := range waiters {
		go func() { ended <- apply(action(fmt.Sprint(i), "e")) }()
	}
	w.until("all but a pool's worth have given way", func() bool { return len(ended) >= waiters-14 })
	w.ok(apply(ledger.Action{Tenant: "other", Key: "k", EntityKey: "e"}))

	w.gets(ledger.Applied, nil)(finish(nil))
	applied := 0
	for range waiters {
		if err := <-ended; err == nil {
			applied++
		} else {
			w.is(err, ledger.ErrEntityLocked)
		}
	}
	if applied == 0 {
		t.Error("no waiter kept its place")
	}
}
