package ledger_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

// streak is more like calls in a row than it takes the ledger to expect another.
const streak = 40

func counting(statement string, batches *atomic.Int64) ledger.Option {
	return ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Kind == ledger.EventBatch && e.Name == statement {
			batches.Add(1)
		}
	})
}

func TestAStormOfRetriesChangesNoAnswer(t *testing.T) {
	w := newWorld(t)
	var finds atomic.Int64
	led := w.open(counting("requests_find", &finds))
	w.store(led, request("done", "a"), "first")
	w.claim(led, request("running", "a"))
	for _, check := range []func(){
		func() { w.wantRefusal(led, request("done", "b"), ledger.ErrConflict) },
		func() { w.wantRefusal(led, request("running", "a"), ledger.ErrInProgress) },
		func() { w.claim(led, request("new", "a")) },
		func() {
			w.lapse()
			if !w.claim(led, request("running", "a")).Takeover() {
				t.Error("no takeover")
			}
		},
		func() {
			_, err := led.Purge(t.Context(), "acme")
			w.ok(err)
			w.claim(led, request("done", "b"))
		},
	} {
		for range streak {
			w.wantReplay(led, request("done", "a"), "first")
		}
		check()
	}
	if finds.Load() == 0 {
		t.Error("the storm was never noticed")
	}
}

// applyNew leaves led expecting new actions.
func (w *world) applyNew(led *ledger.Ledger, series string) {
	w.Helper()
	for i := range streak {
		w.gets(ledger.Applied, nil)(led.Apply(w.Context(), action(fmt.Sprint(series, i), ""), insert))
	}
}

func TestARunOfNewActionsChangesNoAnswer(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	var looks atomic.Int64
	led := w.open(counting("receipts_dedup", &looks), ledger.WithLockWait(20*time.Millisecond))
	w.gets(ledger.Applied, nil)(led.Apply(ctx, action("applied", "busy"), insert))
	w.gets(ledger.Unknown, ledger.ErrOutcomeUnknown)(led.Call(ctx, action("unknown", ""), timeOut))
	_, finish := w.stall(w.open(), action("holder", "busy"))
	defer func() { w.gets(ledger.Applied, nil)(finish(nil)) }()

	checks := []func(){
		func() { w.gets(ledger.Dedup, nil)(led.Apply(ctx, action("applied", "busy"), insert)) },
		func() { w.gets(ledger.Dedup, nil)(led.Call(ctx, action("applied", "busy"), w.neverSend)) },
		func() { w.gets("", ledger.ErrEntityLocked)(led.Apply(ctx, action("waiter", "busy"), insert)) },
		func() {
			w.gets(ledger.Unknown, ledger.ErrOutcomeUnknown)(led.Call(ctx, action("unknown", ""), w.neverSend))
		},
	}
	for i, check := range checks {
		w.applyNew(led, fmt.Sprint(i, ":"))
		check()
	}
	w.wantRows("effects", 1+len(checks)*streak)

	w.applyNew(led, "before:")
	before := looks.Load()
	if w.applyNew(led, "after:"); looks.Load()-before > streak/2 {
		t.Errorf("%d new actions were looked up first", looks.Load()-before)
	}
}

func TestAnUnexpectedDuplicateNeedsNoFreeConnection(t *testing.T) {
	for name, occupy := range map[string]func(*world, *sqlx.DB, *ledger.Ledger){
		"taken by the host": func(w *world, db *sqlx.DB, _ *ledger.Ledger) {
			_, err := db.BeginTx(w.Context(), nil)
			w.ok(err)
		},
		"taken by a transaction": func(w *world, _ *sqlx.DB, led *ledger.Ledger) {
			begun := make(chan struct{})
			go func() {
				_ = led.Transact(w.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
					close(begun)
					<-ctx.Done()
					return ctx.Err()
				})
			}()
			<-begun
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			db := w.connect(2)
			led := w.openOn(db)
			w.applyNew(led, "new:")
			occupy(w, db, led)
			w.gets(ledger.Dedup, nil)(led.Apply(t.Context(), action("new:0", ""), insert))
		})
	}
}
