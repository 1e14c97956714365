package ledger_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

func TestEffectsOnOneEntityNeverOverlap(t *testing.T) {
	w := newWorld(t)
	instances := []*ledger.Ledger{w.openOn(w.connect(2), ledger.WithLockWait(patience)), w.open(ledger.WithLockWait(patience))}
	var inside atomic.Int32
	effect := func() (any, error) {
		if inside.Add(1) != 1 {
			t.Error("two effects overlap")
		}
		defer inside.Add(-1)
		_, err := w.db.Exec(`SELECT pg_sleep(0.002)`)
		return nil, err
	}
	together(80, func(i int) {
		var err error
		if led, a := instances[i%2], action(fmt.Sprint(i), "e"); i%4 < 2 {
			_, err = led.Apply(t.Context(), a, func(context.Context, *sqlx.Tx) (any, error) { return effect() })
		} else {
			_, err = led.Call(t.Context(), a, func(context.Context, ledger.Attempt) (any, error) { return effect() })
		}
		if err != nil {
			t.Error(err)
		}
	})
	w.wantRows("chiidem_receipts WHERE disposition = 'APPLIED'", 80)
}

func TestAHeldEntityStopsOnlyNewActionsOnIt(t *testing.T) {
	w := newWorld(t)
	led, other := w.open(), w.open(ledger.WithLockWait(0))
	w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("old", "e"), insert))
	check := func(holder string) {
		w.gets("", ledger.ErrEntityLocked)(other.Apply(t.Context(), action("new", "e"), insert))
		w.gets("", ledger.ErrEntityLocked)(other.Call(t.Context(), action("new", "e"), w.neverSend))
		w.gets(ledger.Dedup, nil)(other.Apply(t.Context(), action("old", "e"), insert))
		w.gets(ledger.Applied, nil)(other.Apply(t.Context(), action("beside "+holder, "f"), insert))
		w.gets(ledger.Applied, nil)(other.Apply(t.Context(), ledger.Action{Tenant: "other", Key: holder, EntityKey: "e"}, insert))
	}
	w.ok(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
		w.gets(ledger.Applied, nil)(led.Apply(ctx, action("refund", "e"), insert))
		check("a transaction")
		return nil
	}))
	_, finish := w.stall(led, action("mail", "e"))
	check("a Call")
	w.gets(ledger.Applied, nil)(finish(nil))
	w.gets(ledger.Applied, nil)(other.Apply(t.Context(), action("new", "e"), insert))
}

func TestAnEffectCanAskForItsOwnEntity(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithLockWait(patience))
	inner := func(ctx context.Context, outer string) (any, error) {
		w.gets(ledger.Applied, nil)(led.Apply(ctx, action("apply in "+outer, "e"), insert))
		w.gets(ledger.Applied, nil)(led.Call(ctx, action("call in "+outer, "e"), send))
		w.gets("", ledger.ErrEntityLocked)(led.Apply(ctx, action(outer, "e"), insert))
		return nil, nil
	}
	w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("apply", "e"),
		func(ctx context.Context, _ *sqlx.Tx) (any, error) { return inner(ctx, "apply") }))
	w.gets(ledger.Applied, nil)(led.Call(t.Context(), action("call", "e"),
		func(ctx context.Context, _ ledger.Attempt) (any, error) { return inner(ctx, "call") }))
}

func TestAContextThatOutlivesItsEffectHoldsNothing(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithLockWait(0))
	escaped, finish := w.stall(led, action("first", "e"))
	w.gets(ledger.Applied, nil)(finish(nil))
	_, finish = w.stall(led, action("second", "e"))
	w.gets("", ledger.ErrEntityLocked)(led.Call(context.WithoutCancel(escaped), action("third", "e"), w.neverSend))
	w.gets(ledger.Applied, nil)(finish(nil))
}

func TestADeadHolderFreesItsEntity(t *testing.T) {
	w := newWorld(t)
	_, finish := w.stall(w.open(), action("mail", "e"))
	w.lapse()
	w.gets(ledger.Applied, nil)(w.open(ledger.WithLockWait(0)).Apply(t.Context(), action("refund", "e"), insert))
	w.wantHistory("mail", "UNKNOWN")
	w.gets(ledger.Unknown, ledger.ErrOutcomeUnknown)(finish(errBoom))
	w.wantHistory("mail", "UNKNOWN")
}
